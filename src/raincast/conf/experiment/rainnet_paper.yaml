# @package _global_
# Ayzel et al. (2020). Give data.path, and score it with data=ry metrics=rainnet.
defaults:
  - override /data: ry
  - override /loss: logcosh
  - override /model: rainnet

monitor:
  name: val/loss
  mode: min
trainer:
  max_epochs: 10
