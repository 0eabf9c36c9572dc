_target_: raincast.models.pysteps.Pysteps
method: anvil
levels: 8
threshold: 0.1
