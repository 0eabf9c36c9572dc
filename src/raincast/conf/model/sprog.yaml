_target_: raincast.models.pysteps.Pysteps
method: sprog
levels: 8
threshold: 0.1
