# @package _global_
# Makes `trajgru_pretrained` from the sample and the corpus, as checkpoints/weights.ckpt.
defaults:
  - override /data: corpus
  - override /model: shipped/trajgru

name: trajgru_pretrained
monitor:
  name: val/loss
optimizer:
  lr: 1.5e-3
  weight_decay: 0.05
data:
  samples_per_epoch: 8000
  augment:
    curriculum:
      - {until: 5000, leads: 2, crop: 60}
      - {until: 8200, leads: 5, crop: 90}
trainer:
  max_steps: 10000
