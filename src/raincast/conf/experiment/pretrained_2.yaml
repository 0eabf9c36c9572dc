# @package _global_
# The first of the three stages that train `pretrained`, on the sample and the corpus.
defaults:
  - override /data: corpus_scales
  - override /model: shipped/evolving

run_dir: runs/pretrained_2
name: pretrained
optimizer:
  lr: 3.0e-3
  weight_decay: 0.05
data:
  samples_per_epoch: 16500
trainer:
  max_steps: 11000
