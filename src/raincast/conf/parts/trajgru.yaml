# @package _global_
model:
  _target_: raincast.models.learned.Learned
  _recursive_: false
  network:
    _target_: raincast.networks.trajgru.TrajGRU
    stem: 8
    channels: [64, 192, 192]
    links: [13, 13, 9]
    flow_channels: 32
    checkpointing: false
  history: 5
  leads: 20
  rollout: 1
  guided: false
  cutoff: 0.5
  pad_to: 30
