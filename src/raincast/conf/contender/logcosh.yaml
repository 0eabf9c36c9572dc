# @package _global_
defaults:
  - override /loss: logcosh

name: logcosh
