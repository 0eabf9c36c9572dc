# @package _global_
# With these, a narrow network of video prediction learns in minutes on a CPU.
defaults:
  - /parts/cpu_training

model:
  history: ${oc.select:data.history,4}
  leads: ${oc.select:data.steps,12}
  max_growth: auto
optimizer:
  _target_: raincast.models.optimizers.Muon
  lr: 5.0e-3
data:
  batch_size: 4
  samples_per_epoch: 4000
trainer:
  max_steps: 1000
