# @package _global_
# The experiment of van der Kooij (2021) in small: `trajgru_pretrained` is fine-tuned on the sample
# for 100 min ahead, with the RMSE and the balanced loss, each with and without a border mask.
defaults:
  - override /model: shipped/trajgru

init_from: trajgru_pretrained
name: ${hydra:runtime.choices.loss}_border${loss.border}
calibrate: false  # probability matching would hide the difference between the losses
calibration_cases: 8  # also bounds the comparison with the starting weights
monitor:
  name: val/loss
model:
  leads: 20
data:
  steps: 20
  samples_per_epoch: 400
  augment:
    crop: 90
  selection:
    validation:
      every_min: 120
trainer:
  max_steps: 100
hydra:
  mode: MULTIRUN
  sweep:
    subdir: ${loss.border}-${hydra:runtime.choices.loss}-${seed}
  sweeper:
    params:
      seed: 0,1,2
      loss: rmse,balanced
      loss.border: 0,11  # an eighth of the crop, as the thesis masks 60 of 480 cells
