# @package _global_
# Makes `rainnet_pretrained` from the sample and the corpus, as checkpoints/weights.ckpt.
defaults:
  - override /data: corpus
  - override /model: shipped/rainnet

name: rainnet_pretrained
model:
  rollout: 6
  rollout_warmup: 3000
monitor:
  name: val/loss
optimizer:
  lr: 3.0e-3
  weight_decay: 0.05
data:
  batch_size: 6
  samples_per_epoch: 12000
trainer:
  max_steps: 4000
