# @package _global_
# Settings with which a small network learns in minutes on a CPU.
calibrate: true
data:
  batch_size: 8
  samples_per_epoch: 3200
  augment:
    crop: 64
    crop_tries: 2
    flip: true
    rotate: true
optimizer:
  lr: 2.0e-3
scheduler:
  _target_: raincast.models.schedules.warmup_cosine
  steps: ${trainer.max_steps}
trainer:
  max_epochs: -1
  max_steps: 2400
  gradient_clip_val: 1.0
