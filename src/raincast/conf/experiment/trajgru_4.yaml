# @package _global_
# Run 4 of van der Kooij (2021), table 3.4. Give data.path.
defaults:
  - override /data: knmi_l
  - override /loss: balanced
  - override /model: trajgru

name: trajgru_4
loss:
  border: 0
