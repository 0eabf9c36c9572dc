# @package _global_
# How OpenSTL trains its networks on Moving MNIST.
defaults:
  - override /loss: mse

data:
  batch_size: 16
optimizer:
  lr: 5.0e-4
scheduler:
  _target_: torch.optim.lr_scheduler.OneCycleLR
  max_lr: ${optimizer.lr}
  final_div_factor: 1.0e+4
trainer:
  max_epochs: 200
