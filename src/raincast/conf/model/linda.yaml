_target_: raincast.models.pysteps.PystepsEnsemble
method: linda
members: 20  # their mean is the deterministic forecast
