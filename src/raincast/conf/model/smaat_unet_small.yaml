# @package _global_
defaults:
  - smaat_unet
  - /parts/small_network

model:
  network:
    width: 16
    reduction: 4
