# @package _global_
# Times each part of 20 steps, and writes RUN_DIR/fit-profile.txt.
calibrate: false
trainer:
  profiler: simple
  max_steps: 20
  limit_val_batches: 5
