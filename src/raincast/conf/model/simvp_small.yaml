# @package _global_
defaults:
  - simvp
  - /parts/small_network

model:
  network:
    width: 8
    channels: 64
    depth: 3
    expansion: 2
    norm: batch
