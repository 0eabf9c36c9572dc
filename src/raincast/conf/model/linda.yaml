_target_: raincast.models.pysteps.PystepsEnsemble
method: linda
members: 20  # whose mean is the one field
