defaults:
  - _self_
  - parts/command
  - parts/run
  - parts/read
  - parts/trained
  - data: sample
  - loss: null
  - metrics: all
  - trainer: default
  - logger: wandb
  - model: pretrained
  - cluster: null

command: evaluate
name: null      # the first model's label
baselines: []   # further models, by name, checkpoint or glob
forecasts: {}   # stored forecasts, as +forecasts.NAME=PATH
report: true    # false writes the CSV files alone
part: test      # or validation, on which choices should be made
monitor:        # ranks a sweep: this metric's mean over leads and thresholds
  name: csi
  mode: max
bootstrap:
  block_hours: 3
  draws: 2000
