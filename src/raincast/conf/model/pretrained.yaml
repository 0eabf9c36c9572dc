# The recommended model, which is now `pretrained_3`.
_target_: raincast.checkpoints.loading.pretrained
weights: pretrained_3
architecture: shipped/evolving  # the model= that init_from=pretrained fine-tunes
