# Ayzel et al. (2020).
defaults:
  - benchmark

fss:
  _target_: raincast.metrics.FSS
  thresholds: ${..csi.thresholds}
  windows: [1, 5, 10, 20]
psd:
  _target_: raincast.metrics.PSD
  segment: 64
