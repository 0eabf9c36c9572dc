# @package _global_
# SEVIR as DiffCast uses it.
defaults:
  - sevir

read:
  size: 128
data:
  history: 5
  steps: 20
  selection:
    stride: 5
  split:
    test: {since: "2019-10-01"}
