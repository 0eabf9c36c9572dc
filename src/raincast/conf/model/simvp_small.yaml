# @package _global_
defaults:
  - /parts/plain_network
  - /parts/small_network

model:
  network:
    _target_: raincast.networks.simvp.SimVP
    spatial_depth: 4
    width: 8
    channels: 64
    depth: 3
    expansion: 2
    norm: batch
