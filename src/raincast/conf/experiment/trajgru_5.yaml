# @package _global_
# Run 5 of van der Kooij (2021), table 3.4. Give data.path.
defaults:
  - override /data: knmi_l
  - override /loss: rmse
  - override /model: trajgru

name: trajgru_5
loss:
  border: 60
