# @package _global_
# Compares the losses on the sample: a RainNet of an eighth of the paper's width, from scratch, with
# 1,000 updates and three seeds each. Every run is calibrated; score it with and without that.
defaults:
  - override /model: shipped/rainnet_tiny

monitor:
  name: val/loss
data:
  samples_per_epoch: 4000
  selection:
    validation:
      every_min: 30
trainer:
  max_steps: 1000
hydra:
  mode: MULTIRUN
  sweep:
    subdir: ${name}-${seed}
  sweeper:
    params:
      seed: 0,1,2
      contender: logcosh,balanced,threshold,spectral,crps,trajgru
