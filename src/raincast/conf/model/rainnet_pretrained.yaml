# The shipped RainNet; experiment=rainnet_pretrained makes it.
_target_: raincast.checkpoints.loading.pretrained
weights: rainnet_pretrained
