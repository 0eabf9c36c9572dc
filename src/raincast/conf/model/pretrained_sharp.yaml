# The locally probability-matched mean of `pretrained`, which keeps heavy rain.
_target_: raincast.models.matched_mean.MatchedMean
model:
  _target_: raincast.checkpoints.loading.pretrained
  weights: pretrained_4
members: 8  # this and the following were chosen on validation data
patch_km: 20
order: 1
extra:
  _target_: raincast.models.extrapolation.MaskedDense
extra_weight: 0.5
least_wet: 0.3
