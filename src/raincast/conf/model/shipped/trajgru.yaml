# @package _global_
# The architecture of `trajgru_pretrained`, with settings that fine-tune it in minutes.
defaults:
  - /model/trajgru_small

optimizer:
  lr: 5.0e-4
data:
  samples_per_epoch: 1000
  augment:
    curriculum: []
trainer:
  max_steps: 250
