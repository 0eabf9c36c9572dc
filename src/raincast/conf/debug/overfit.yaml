# @package _global_
# The same batch again and again. If train/loss does not fall, the model cannot learn.
calibrate: false
trainer:
  overfit_batches: 1
  max_epochs: -1
  max_steps: 100
  log_every_n_steps: 1
  check_val_every_n_epoch: 100
