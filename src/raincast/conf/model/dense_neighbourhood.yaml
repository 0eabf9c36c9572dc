# Probabilities as the fraction of nearby cells in which `dense` reaches each threshold.
_target_: raincast.models.extrapolation.Neighbourhood
model:
  _target_: raincast.models.extrapolation.Dense
thresholds: [0.125, 1, 5, 10, 15]
window: 3  # with growth, chosen by the Brier score on the training and validation days
growth: 1.5
