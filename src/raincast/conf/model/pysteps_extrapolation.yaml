_target_: raincast.models.pysteps.Pysteps
method: extrapolation
levels: 8
threshold: 0.1
