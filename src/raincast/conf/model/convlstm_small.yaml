# @package _global_
defaults:
  - /parts/plain_network
  - /parts/small_network

model:
  network:
    _target_: raincast.networks.convlstm.ConvLSTM
    patch: 4
    width: 32
    depth: 2
    kernel: 3
    peepholes: false
    residual: true
