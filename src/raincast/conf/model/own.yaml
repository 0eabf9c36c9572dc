# @package _global_
# A network of your own: name its class in model.network._target_.
defaults:
  - /parts/cpu_training

model:
  _target_: raincast.models.learned.Learned
  _recursive_: false
  network:
    _target_: ???
  transform:      # ln(1 + rate / 0.12 mm/h)
    _target_: raincast.models.transforms.LogDepth
    dry_is_zero: true
  history: 4
  leads: null     # frames per call: 1, or data.steps for a threshold loss
  rollout: null   # autoregressive steps to train through: 1, or what suits the loss
  max_growth: 2   # the growth bound, as a multiple of the latest frame's rain
  pad_to: 32      # the network needs sides that are multiples of this
  window: null    # or it takes only this one side
data:
  augment:
    crop: ${raincast.either:${model.window},64}
optimizer:
  lr: 1.0e-3
