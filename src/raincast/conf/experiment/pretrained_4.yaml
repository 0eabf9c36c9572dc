# @package _global_
# The last stage, which starts from the run of the second. Its weights.ckpt is `pretrained`.
defaults:
  - override /data: corpus_storms
  - override /model: shipped/evolving_4

run_dir: runs/pretrained_4
init_from: runs/pretrained_3
name: pretrained
loss:
  thresholds: [0.125, 0.5, 1, 2.5, 5, 10, 15, 30, 60, 100]
optimizer:
  lr: 5.0e-4
  weight_decay: 0.05
data:
  samples_per_epoch: 30000
  augment:
    # Radars differ severalfold in the rate that they give a storm, so the network must not let
    # rain fade only because it is heavy.
    intensity: [0.4, 8]
trainer:
  max_steps: 5000
