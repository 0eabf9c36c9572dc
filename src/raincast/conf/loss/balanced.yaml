_target_: raincast.losses.Balanced
weights: continuous  # or stepped
border: 0
