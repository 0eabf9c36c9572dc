# @package _global_
defaults:
  - override /model: trajgru_small

name: trajgru_small
init_from: null  # no weights ship for it
optimizer:
  lr: 3.0e-3
