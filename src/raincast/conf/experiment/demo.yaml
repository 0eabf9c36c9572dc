# @package _global_
# `make demo`: a RainNet of an eighth of the paper's width, from scratch, on the sample alone.
defaults:
  - override /model: shipped/rainnet_tiny

name: rainnet_demo
calibration_cases: 20
data:
  samples_per_epoch: 4000
  selection:
    validation:
      every_min: 60
