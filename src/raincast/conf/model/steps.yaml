_target_: raincast.models.pysteps.PystepsEnsemble
method: steps
levels: 6
threshold: 0.1
members: 20  # their mean is the deterministic forecast
