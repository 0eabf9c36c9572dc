# @package _global_
# `make demo`: a RainNet of an eighth of the paper's width, from scratch, on the sample alone.
defaults:
  - override /model: shipped/rainnet

name: rainnet_demo
model:
  network:
    width: 8
  max_speed: null
  rollout: 3
  rollout_warmup: 800
optimizer:
  lr: 4.0e-3
data:
  samples_per_epoch: 5200
  selection:
    validation:
      every_min: 30
trainer:
  max_steps: 1300
  max_time: "00:00:04:00"  # on a slower or busy machine
