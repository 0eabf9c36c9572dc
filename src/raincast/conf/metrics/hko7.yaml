# As in Shi et al. (2017). Thresholds are in mm/h, and the balanced errors in codes / 255.
defaults:
  - benchmark

csi:
  thresholds: [0.5, 2, 5, 10, 30]
hss:
  _target_: raincast.metrics.HSS
  thresholds: ${..csi.thresholds}
b_mse:
  _target_: raincast.metrics.BMSE
  unit: hko7
b_mae:
  _target_: raincast.metrics.BMAE
  unit: hko7
