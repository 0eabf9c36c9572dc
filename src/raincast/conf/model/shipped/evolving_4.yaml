# @package _global_
# The architecture of `pretrained`, with settings that fine-tune it in minutes.
defaults:
  - shipped/evolving

model:
  network:
    tail_slope: true
    smooth_inflow: true
