# Van der Kooij (2021), section 3.6.
defaults:
  - benchmark

csi:
  thresholds: [1, 5, 10, 20]
rmse:
  _target_: raincast.metrics.RMSE
intensity:
  _target_: raincast.metrics.ErrorByIntensity
  edges: [2.5, 5, 10, 20, 30]
pod:
  _target_: raincast.metrics.POD
  thresholds: ${..csi.thresholds}
far:
  _target_: raincast.metrics.FAR
  thresholds: ${..csi.thresholds}
frequency_bias:
  _target_: raincast.metrics.FrequencyBias
  thresholds: ${..csi.thresholds}
fss:
  _target_: raincast.metrics.FSS
  thresholds: ${..csi.thresholds}
  windows: [1, 5, 10, 20, 30, 60]
