# Ayzel (2021), chapter 2.
defaults:
  - benchmark

csi:
  thresholds: [0.125, 0.25, 0.5, 1, 5]
pod:
  _target_: raincast.metrics.POD
  thresholds: ${..csi.thresholds}
far:
  _target_: raincast.metrics.FAR
  thresholds: ${..csi.thresholds}
ets:
  _target_: raincast.metrics.ETS
  thresholds: ${..csi.thresholds}
psd:
  _target_: raincast.metrics.PSD
  segment: 64
