# @package _global_
# SmaAt-UNet as in Trebing et al. (2021).
defaults:
  - /parts/plain_network
  - override /loss: mse

model:
  network:
    _target_: raincast.networks.smaat_unet.SmaAtUNet
    width: 64
    kernels: 2
    reduction: 16
    align_corners: true
  history: ${oc.select:data.history,12}
  leads: ${oc.select:data.steps,6}  # each directly, as the authors predict the sixth
  pad_to: 16
data:
  batch_size: 6
optimizer:
  lr: 1.0e-3
scheduler:
  _target_: torch.optim.lr_scheduler.ReduceLROnPlateau
  factor: 0.1
  patience: 4
monitor:
  name: val/loss
callbacks:
  early_stopping:
    _target_: lightning.pytorch.callbacks.EarlyStopping
    monitor: val/loss
    patience: 15
trainer:
  max_epochs: 200
