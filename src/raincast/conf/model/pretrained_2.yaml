# The second generation of the shipped model; experiment=pretrained_2 makes it.
_target_: raincast.checkpoints.loading.pretrained
weights: pretrained_2
architecture: shipped/evolving  # the model= that init_from=pretrained_2 fine-tunes
