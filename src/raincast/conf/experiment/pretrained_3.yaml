# @package _global_
# The second stage, which starts from the run of the first.
defaults:
  - override /data: corpus_all
  - override /model: shipped/evolving

run_dir: runs/pretrained_3
init_from: runs/pretrained_2
name: pretrained
optimizer:
  lr: 8.0e-4
  weight_decay: 0.05
data:
  samples_per_epoch: 9000
trainer:
  max_steps: 3000
