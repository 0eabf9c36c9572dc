# In dBZ, which is the unit of data=shanghai.
defaults:
  - events

csi:
  thresholds: [20, 30, 35, 40]
rmse:
  _target_: raincast.metrics.RMSE
ssim:
  _target_: raincast.metrics.SSIM
  data_range: 90
psnr:
  _target_: raincast.metrics.PSNR
  data_range: ${..ssim.data_range}
