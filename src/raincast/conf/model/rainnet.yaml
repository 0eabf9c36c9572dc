# @package _global_
# RainNet as in Ayzel et al. (2020).
model:
  _target_: raincast.models.learned.Learned
  _recursive_: false
  network:
    _target_: raincast.networks.rainnet.RainNet
    width: 64
    dropout: 0.5
    head_slope: 0.0
    checkpointing: false
  transform:
    _target_: raincast.models.transforms.LogDepth
  history: 4
  leads: null     # frames per call: 1, or data.steps for a threshold loss or a guided model
  rollout: null   # autoregressive steps to train through: 1, or what suits the loss
  rollout_warmup: 0
  max_growth: null  # the growth bound, as a multiple of the latest frame's rain
  readout: false  # threshold loss: stay autoregressive, and read probabilities from each field
  guided: false   # also take an autoregressive forecast as input
  cutoff: 0.5     # threshold loss: the probability from which a threshold counts as forecast
  pad_to: 32
  row0: north
