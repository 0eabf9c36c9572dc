# @package _global_
# PredRNN (Wang et al., 2017), at the size and with the training of OpenSTL.
defaults:
  - /parts/plain_network
  - /parts/openstl_training

model:
  network:
    _target_: raincast.networks.predrnn.PredRNN
    width: 128
    depth: 4
    kernel: 5
    patch: 4
    residual: false
