# The third generation of the shipped model; experiment=pretrained_3 makes it.
_target_: raincast.checkpoints.loading.pretrained
weights: pretrained_3
architecture: shipped/evolving  # the model= that init_from=pretrained_3 fine-tunes
