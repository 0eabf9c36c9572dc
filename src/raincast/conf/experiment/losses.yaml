# @package _global_
# The losses and the small TrajGRU on the sample, at equal training time. A cosine schedule would
# need the number of steps in advance, so the rate is constant.
scheduler: null
optimizer:
  lr: 1.0e-3
data:
  selection:
    validation:
      every_min: 30
trainer:
  max_steps: -1
  max_time: "00:00:04:00"
hydra:
  mode: MULTIRUN
  sweep:
    subdir: ${name}
  sweeper:
    params:
      contender: logcosh,balanced,threshold,spectral,multi_step,trajgru
