# @package _global_
# Makes `pretrained_2` from the sample and the corpus, as checkpoints/weights.ckpt.
defaults:
  - override /data: corpus_scales
  - override /model: shipped/evolving

name: pretrained
optimizer:
  lr: 3.0e-3
  weight_decay: 0.05
data:
  samples_per_epoch: 16500
trainer:
  max_steps: 11000
