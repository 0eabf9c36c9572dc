# @package _global_
defaults:
  - /parts/plain_network
  - /parts/small_network

model:
  network:
    _target_: raincast.networks.smaat_unet.SmaAtUNet
    kernels: 2
    width: 16
    reduction: 4
  pad_to: 16
