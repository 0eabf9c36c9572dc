# The shipped model; experiment=pretrained_2 makes it.
_target_: raincast.checkpoints.loading.pretrained
weights: pretrained_2
