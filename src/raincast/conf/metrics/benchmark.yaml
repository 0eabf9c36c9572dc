mae:
  _target_: raincast.metrics.MAE
csi:
  _target_: raincast.metrics.CSI
  thresholds: [0.125, 1, 5, 10, 15]
