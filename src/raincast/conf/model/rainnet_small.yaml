# @package _global_
defaults:
  - rainnet
  - /parts/cpu_training

model:
  network:
    width: 8
    dropout: 0.0
    head_slope: 0.2
  transform:
    dry_is_zero: true
  max_growth: auto
