# @package _global_
# Shanghai-2020, as DiffCast uses it, but validated on the last tenth of the training group.
defaults:
  - radar@data
  - override /metrics: shanghai

read:
  benchmark: shanghai
  separate_events: true
  step_min: 6
  cell_km: 1
  size: 128
data:
  history: 5
  steps: 20
  split:
    train: 0.9
    validation: 0.1
    test: {named: test/*}
