_target_: raincast.losses.MAE
border: 0
