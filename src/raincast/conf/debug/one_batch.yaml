# @package _global_
# One training batch and one validation case, to see whether everything runs.
calibrate: false
trainer:
  max_steps: 1
  limit_val_batches: 1
