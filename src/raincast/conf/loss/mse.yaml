_target_: raincast.losses.MSE
border: 0
