# The first generation, for 1 km and 5 min; experiment=pretrained makes it.
_target_: raincast.checkpoints.loading.pretrained
weights: pretrained_1
architecture: advected  # the model= that init_from=pretrained_1 fine-tunes
