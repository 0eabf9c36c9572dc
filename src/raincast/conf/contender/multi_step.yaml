# @package _global_
defaults:
  - override /strategy: multi_step

name: multi_step
