# Today's `pretrained`, under a name that will not change.
_target_: raincast.checkpoints.loading.pretrained
weights: pretrained_4
architecture: shipped/evolving_4  # the model= that init_from=pretrained_4 fine-tunes
