# @package _global_
defaults:
  - override /loss: spectral

name: spectral
