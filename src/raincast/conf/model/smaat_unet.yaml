# @package _global_
# SmaAt-UNet as in Trebing et al. (2021).
defaults:
  - /parts/plain_network

model:
  network:
    _target_: raincast.networks.smaat_unet.SmaAtUNet
    width: 64
    kernels: 2
    reduction: 16
  history: ${oc.select:data.history,12}
  leads: null  # 1, or data.steps for a threshold loss
  pad_to: 16
