# @package _global_
# Makes the shipped weights from the sample's training days, as checkpoints/weights.ckpt.
defaults:
  - override /data: sample
  - override /model: advected

name: pretrained
