_target_: raincast.losses.RMSE
border: 0
