# @package _global_
defaults:
  - predrnn
  - /parts/small_network

model:
  network:
    width: 20
    depth: 2
    kernel: 3
    residual: true
