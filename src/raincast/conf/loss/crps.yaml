# Trains a network to give ensemble members.
_target_: raincast.losses.CRPS
members: 2           # drawn for each training sequence
noise: 3             # random fields mixed into the inputs; 0 for a network that draws its own
windows: [1, 4, 16]  # sides of the squares whose means are scored
border: 0
