# @package _global_
# The architecture of `trajgru_pretrained`, with settings that fine-tune it in minutes.
defaults:
  - /parts/trajgru_cpu

model:
  transform:  # ln(1 + rate / 0.3 mm/h)
    _target_: raincast.models.transforms.LogDepth
    offset: 0.025
    dry_is_zero: true
optimizer:
  lr: 5.0e-4
data:
  samples_per_epoch: 1000
  augment:
    curriculum: []
trainer:
  max_steps: 250
