# @package _global_
defaults:
  - /parts/plain_network
  - /parts/small_network

model:
  network:
    _target_: raincast.networks.predrnn.PredRNN
    patch: 4
    width: 20
    depth: 2
    kernel: 3
    residual: true
