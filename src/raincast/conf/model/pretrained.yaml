# The recommended model, which is now `pretrained_4`.
_target_: raincast.checkpoints.loading.pretrained
weights: pretrained_4
architecture: shipped/evolving_4  # the model= that init_from=pretrained fine-tunes
