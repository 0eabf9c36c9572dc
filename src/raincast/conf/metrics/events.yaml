# As papers report benchmarks of separate events, such as Shanghai, CIKM and SEVIR.
defaults:
  - benchmark

csi:
  thresholds: [20dBZ, 30dBZ, 35dBZ, 40dBZ]
  summaries: true  # also the mean over the thresholds, and the scores of all lead times pooled
csi_pool4:
  _target_: raincast.metrics.CSI
  thresholds: ${..csi.thresholds}
  pool: 4
  summaries: true
csi_pool16:
  _target_: raincast.metrics.CSI
  thresholds: ${..csi.thresholds}
  pool: 16
  summaries: true
hss:
  _target_: raincast.metrics.HSS
  thresholds: ${..csi.thresholds}
  summaries: true
