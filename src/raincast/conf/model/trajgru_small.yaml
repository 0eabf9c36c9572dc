# @package _global_
# The thesis' input and loss, with a network and a curriculum that suit a CPU.
defaults:
  - /parts/trajgru_cpu
  - override /loss: balanced

model:
  transform:
    _target_: raincast.models.transforms.ScaledReflectivity
    low: 7  # 0.1 mm/h. From the thesis' -32 dBZ, the edge of the rain would be half the range.
    high: 50
