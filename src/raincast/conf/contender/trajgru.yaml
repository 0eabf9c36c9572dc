# @package _global_
defaults:
  - override /model: trajgru_small

name: trajgru_small
