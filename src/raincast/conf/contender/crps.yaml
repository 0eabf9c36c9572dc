# @package _global_
defaults:
  - override /loss: crps

name: crps
