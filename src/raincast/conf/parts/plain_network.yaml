# @package _global_
# What the networks of video prediction share.
model:
  _target_: raincast.models.learned.Learned
  _recursive_: false
  transform:
    _target_: raincast.models.transforms.LogDepth
    dry_is_zero: true
  history: ${oc.select:data.history,10}
  leads: ${oc.select:data.steps,10}
  rollout: 1
  max_growth: null  # the growth bound, as a multiple of the latest frame's rain
  guided: false
  cutoff: 0.5
  pad_to: 4
