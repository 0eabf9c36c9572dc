# The weights that ship in the package; experiment=pretrained makes them.
_target_: raincast.checkpoints.loading.pretrained
