# @package _global_
# SimVP with gated attention (Tan et al., 2022), at the size and with the training of OpenSTL.
defaults:
  - /parts/plain_network
  - /parts/openstl_training

model:
  network:
    _target_: raincast.networks.simvp.SimVP
    width: 64
    channels: 512
    spatial_depth: 4
    depth: 8
    expansion: 8
    norm: group
optimizer:
  lr: 1.0e-3
