# @package _global_
# SimVP with gated attention (Tan et al., 2022), at the size that OpenSTL gives it.
defaults:
  - /parts/plain_network

model:
  network:
    _target_: raincast.networks.simvp.SimVP
    width: 64
    channels: 512
    spatial_depth: 4
    depth: 8
    expansion: 8
    norm: group
