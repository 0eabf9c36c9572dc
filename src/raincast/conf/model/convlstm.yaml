# @package _global_
# ConvLSTM (Shi et al., 2015), at the size and with the training of OpenSTL.
defaults:
  - /parts/plain_network
  - /parts/openstl_training

model:
  network:
    _target_: raincast.networks.convlstm.ConvLSTM
    width: 128
    depth: 4
    kernel: 5
    patch: 4
    peepholes: true
    residual: false
