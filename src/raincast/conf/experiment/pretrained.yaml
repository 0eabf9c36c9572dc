# @package _global_
# Makes `pretrained_1` from the sample's training days, as checkpoints/weights.ckpt.
defaults:
  - override /data: sample
  - override /model: advected

name: pretrained
