defaults:
  - trajgru
  - rainnet

ets:
  _target_: raincast.metrics.ETS
  thresholds: ${..csi.thresholds}
accumulated:
  _target_: raincast.metrics.Accumulated
  thresholds: [1, 5, 10]  # mm
  minutes: 60
# These two are given if a model gives probabilities, the second for such a model alone.
brier:
  _target_: raincast.metrics.Brier
  thresholds: ${..csi.thresholds}
reliability:
  _target_: raincast.metrics.Reliability
  thresholds: ${..csi.thresholds}
csi:
  thresholds: [0.125, 1, 5, 10, 15, 20, 30, 50]
