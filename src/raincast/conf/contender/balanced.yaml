# @package _global_
defaults:
  - override /loss: balanced

name: balanced
