# The shipped TrajGRU; experiment=trajgru_pretrained makes it.
_target_: raincast.checkpoints.loading.pretrained
weights: trajgru_pretrained
architecture: shipped/trajgru  # the model= that init_from=trajgru_pretrained fine-tunes
