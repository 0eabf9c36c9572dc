# @package _global_
# Run 2 of van der Kooij (2021), table 3.4. Give data.path.
defaults:
  - override /data: knmi_m
  - override /loss: balanced
  - override /model: trajgru

name: trajgru_2
loss:
  border: 60
