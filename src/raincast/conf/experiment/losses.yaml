# @package _global_
# The papers' comparison on the sample, at an equal number of updates and three seeds each. The
# RainNets start from `rainnet_pretrained`. No intensities are corrected.
defaults:
  - override /model: shipped/rainnet

init_from: rainnet_pretrained
calibrate: false
model:
  max_speed: null  # the networks find all motion themselves
monitor:
  name: val/loss
  mode: min
optimizer:
  _target_: raincast.models.optimizers.Muon
  lr: 1.0e-3
  gentle: true
data:
  selection:
    validation:
      every_min: 30
trainer:
  precision: auto
  max_steps: 200
hydra:
  mode: MULTIRUN
  sweep:
    subdir: ${name}-${seed}
  sweeper:
    params:
      seed: 0,1,2
      contender: logcosh,balanced,threshold,spectral,trajgru
