# @package _global_
# The architecture of `rainnet_pretrained`, with settings that fine-tune it in minutes.
defaults:
  - /model/rainnet_small

model:
  network:
    width: 16
    head_slope: 1.0
  rollout: 4
  readout: true
  pad_to: 16
  max_speed: 1  # cells a step; in forecasts, faster mean motion is taken out and put back
optimizer:
  _target_: raincast.models.optimizers.Muon
  lr: 5.0e-4
  gentle: true
data:
  batch_size: 4
  samples_per_epoch: 2000
  weighting:
    power: 0.5
    floor: 0.3
  augment:
    crop: 96
    crop_tries: 3
    zoom: [0.8, 1.25]
    intensity: [0.6, 2]
    drift: 2
    whole_cells: true
trainer:
  precision: auto
  max_steps: 500
