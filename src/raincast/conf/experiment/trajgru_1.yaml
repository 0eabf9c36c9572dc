# @package _global_
# Run 1 of van der Kooij (2021), table 3.4. Give data.path.
defaults:
  - override /data: knmi_s
  - override /loss: balanced
  - override /model: trajgru

name: trajgru_1
loss:
  border: 60
