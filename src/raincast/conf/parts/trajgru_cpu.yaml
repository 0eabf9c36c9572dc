# @package _global_
# A TrajGRU that learns in minutes on a CPU, in a frame that moves with the rain's mean motion.
defaults:
  - /parts/trajgru
  - /parts/cpu_training

model:
  network:
    stem: 16
    channels: [32, 32, 32]
    links: [2, 2, 2]
    flow_channels: 8
    spread: 0.3  # cells; the links start in different directions
    head: 6
  history: 4
  leads: 12
  max_growth: auto
  max_speed: 0  # motion compensation: forecasts take all mean motion out, and put it back
optimizer:
  _target_: raincast.models.optimizers.Muon
  lr: 1.5e-3
data:
  batch_size: 4
  samples_per_epoch: 4000
  weighting:
    power: 0.5
    floor: 0.3
  augment:
    crop: 120
    crop_tries: 3
    zoom: [0.85, 1.2]
    intensity: [0.6, 2]
    follow: true
    drift: 0.5
    whole_cells: true
    curriculum:
      - {until: 500, leads: 2, crop: 60}
      - {until: 800, leads: 5, crop: 90}
trainer:
  max_steps: 1000
