# The recommended model, which is now `pretrained_2`.
_target_: raincast.checkpoints.loading.pretrained
weights: pretrained_2
architecture: shipped/evolving  # the model= that init_from=pretrained fine-tunes
