# @package _global_
defaults:
  - convlstm
  - /parts/small_network

model:
  network:
    width: 32
    depth: 2
    kernel: 3
    peepholes: false
    residual: true
