# In SEVIR's codes, which are the unit of data=sevir.
defaults:
  - shanghai

csi:
  thresholds: [16, 74, 133, 160, 181, 219]
ssim:
  data_range: 255
