# @package _global_
# Run 3 of van der Kooij (2021), table 3.4. Give data.path.
defaults:
  - override /data: knmi_l
  - override /loss: balanced
  - override /model: trajgru

name: trajgru_3
loss:
  border: 60
