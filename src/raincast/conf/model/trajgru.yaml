# @package _global_
# TrajGRU as in van der Kooij (2021).
defaults:
  - /parts/trajgru
  - override /loss: balanced

model:
  transform:
    _target_: raincast.models.transforms.ScaledReflectivity
    low: -32
    high: 50
loss:
  border: 60
scheduler:
  _target_: torch.optim.lr_scheduler.MultiStepLR
  milestones: [30000, 60000]
  gamma: 0.1
trainer:
  max_epochs: -1
  max_steps: 100000
