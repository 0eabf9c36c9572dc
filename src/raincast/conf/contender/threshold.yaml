# @package _global_
defaults:
  - override /loss: threshold

name: threshold
