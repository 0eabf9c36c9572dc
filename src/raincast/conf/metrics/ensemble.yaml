# For models that give members. Any other scores as one member.
defaults:
  - benchmark

crps:
  _target_: raincast.metrics.CRPS
crps_mean:
  _target_: raincast.metrics.CRPS
  window: 16
  pool: mean
crps_max:
  _target_: raincast.metrics.CRPS
  window: 16
  pool: max
total:
  _target_: raincast.metrics.TotalCRPS
  window: 16
  minutes: 60
rank:
  _target_: raincast.metrics.RankHistogram
spread:
  _target_: raincast.metrics.SpreadError
roughness:
  _target_: raincast.metrics.Roughness
brier:
  _target_: raincast.metrics.Brier
  thresholds: ${..csi.thresholds}
reliability:
  _target_: raincast.metrics.Reliability
  thresholds: ${..csi.thresholds}
roc:
  _target_: raincast.metrics.ROC
  thresholds: ${..csi.thresholds}
