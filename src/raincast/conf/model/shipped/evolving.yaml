# @package _global_
# The architecture of the first two stages of the training of `pretrained`.
defaults:
  - /parts/cpu_training
  - override /loss: threshold_heavy

model:
  _target_: raincast.models.evolving.Evolving
  _recursive_: false
  network:
    _target_: raincast.networks.evolving.EvolvingNet
    width: 32
    carried: 16
    context: true
    shortest_step_min: 5  # lower it to fine-tune on shorter time steps
  history: 4
  max_growth: 2
  reported: [0.125, 0.5, 1, 2.5, 5, 10, 15]  # the thresholds whose probabilities it gives
loss:
  thresholds: [0.125, 0.5, 1, 2.5, 5, 10, 15, 30, 60]
  emphasis: 0.5
monitor:
  name: val/loss
optimizer:
  _target_: raincast.models.optimizers.Muon
  lr: 1.0e-3
  least_side: 12
data:
  batch_size: 6
  samples_per_epoch: 3000
  weighting:
    power: 0.5
    floor: 0.4
  augment:
    crop: 160
    zoom: [0.85, 1.25]
    intensity: [0.5, 3]
    drift: 1
    whole_cells: true
    spoil: 0.06
    timing:
      targets: 4
      horizon_min: 120
      thinned: 0.25
      longest_step_min: 15
trainer:
  precision: auto
  gradient_clip_val: 0.5
  max_steps: 1000
