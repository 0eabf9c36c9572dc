# @package _global_
# A RainNet of an eighth of the paper's width that learns from scratch in two minutes.
defaults:
  - /model/shipped/rainnet

model:
  network:
    width: 8
  rollout: 3
  rollout_warmup: 700
optimizer:
  lr: 4.0e-3
data:
  augment:
    crop: 64
trainer:
  max_steps: 1000
