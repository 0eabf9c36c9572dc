# @package _global_
# The architecture of `pretrained_1`.
defaults:
  - /parts/cpu_training
  - override /loss: threshold_heavy

model:
  _target_: raincast.models.advected.Advected
  _recursive_: false
  network:
    _target_: raincast.networks.advected.AdvectedNet
    width: 16
    dropout: 0.1
  history: 4
  leads: 12
  leads_per_sample: 3
  rank_probability: 0.2
  rate_probability: 0.25
  matching: 0.8
  anchoring: 0.3
  heavy_gain: 0.15
  max_growth: 2
monitor:
  name: val/loss
optimizer:
  _target_: torch.optim.AdamW
  lr: 3.0e-3
  weight_decay: 0.05
data:
  weighting:
    power: 0.5
    floor: 0.6
  augment:
    crop: 128
    zoom: [0.8, 1.6]
    intensity: [0.5, 3.5]
    drift: 1.5
trainer:
  gradient_clip_val: 0.5
  max_steps: 4000
