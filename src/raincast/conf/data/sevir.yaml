# @package _global_
# SEVIR's vertically integrated liquid, as Earthformer uses it. data.path is the folder of CATALOG.csv.
defaults:
  - radar@data
  - override /metrics: sevir

read:
  benchmark: sevir
  separate_events: true
  step_min: 5
  cell_km: 1
data:
  history: 13
  steps: 12
  selection:
    stride: 12
  split:
    train: {before: "${..validation.since}"}
    validation: {since: "2019-01-01", before: "${..test.since}"}
    test: {since: "2019-06-01"}
