# @package _global_
# HKO-7 (Shi et al., 2017). data.path holds radarPNG, radarPNG_mask and the lists of days.
defaults:
  - radar@data
  - override /metrics: hko7

read:
  benchmark: hko7
  step_min: 6
  cell_km: 1.07
  zr: [58.53, 1.56]
data:
  history: 5
  steps: 20
  selection:
    validation:
      stride: 5
    test:
      stride: 5
  split:
    train: ${..path}/**/*train*days.txt
    validation: ${..path}/**/*val*days.txt
    test: ${..path}/**/*test*days.txt
