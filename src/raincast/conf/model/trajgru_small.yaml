# @package _global_
defaults:
  - /parts/trajgru
  - /parts/cpu_training
  - override /loss: balanced

model:
  network:
    channels: [16, 24, 24]
    links: [3, 3, 3]
    flow_channels: 8
  leads: 12
  max_growth: auto
data:
  batch_size: 4
  samples_per_epoch: 800
  augment:
    crop: 90
trainer:
  max_steps: 1200
