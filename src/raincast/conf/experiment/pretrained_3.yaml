# @package _global_
# Makes `pretrained_3` from `pretrained_2`, the sample and the corpus, as checkpoints/weights.ckpt.
defaults:
  - override /data: corpus_all
  - override /model: shipped/evolving

init_from: pretrained_2
name: pretrained
optimizer:
  lr: 8.0e-4
  weight_decay: 0.05
data:
  samples_per_epoch: 9000
trainer:
  max_steps: 3000
