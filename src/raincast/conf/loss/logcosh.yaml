_target_: raincast.losses.LogCosh
border: 0
