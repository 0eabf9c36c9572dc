# @package _global_
# ConvLSTM (Shi et al., 2015), at the size that OpenSTL gives it.
defaults:
  - /parts/plain_network

model:
  network:
    _target_: raincast.networks.convlstm.ConvLSTM
    width: 128
    depth: 4
    kernel: 5
    patch: 4
    peepholes: true
    residual: false
