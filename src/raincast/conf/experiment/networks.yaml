# @package _global_
# Trains the small networks on the sample with one budget: the same crops, number of steps, loss,
# optimiser and calibration, and two seeds each.
defaults:
  - override /loss: logcosh

calibration_cases: 20
optimizer:
  _target_: raincast.models.optimizers.Muon
  lr: 3.0e-3
data:
  batch_size: 4
  samples_per_epoch: 2400
  selection:
    validation:
      every_min: 30
  weighting:
    power: 0.5
    floor: 0.3
  augment:
    crop: 60
    crop_tries: 2
    zoom: [1, 1]
    intensity: [1, 1]
    follow: false
    drift: 0
    whole_cells: false
    curriculum: []
trainer:
  max_steps: 600
hydra:
  mode: MULTIRUN
  sweep:
    subdir: ${name}-${seed}
  sweeper:
    params:
      seed: 1,2
      model: >-
        convlstm_small,predrnn_small,simvp_small,smaat_unet_small,rainnet_small,
        trajgru_plain,residual_diffusion
