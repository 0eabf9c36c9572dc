# The shipped RainNet; experiment=rainnet_pretrained makes it.
_target_: raincast.checkpoints.loading.pretrained
weights: rainnet_pretrained
architecture: shipped/rainnet  # the model= that init_from=rainnet_pretrained fine-tunes
