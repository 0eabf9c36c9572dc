defaults:
  - _self_
  - parts/command
  - parts/run
  - parts/read
  - parts/places
  - parts/blend
  - parts/trained
  - metrics: all
  - data: sample
  - loss: null
  - trainer: default
  - logger: wandb
  - model: pretrained
  - cluster: null

command: evaluate
name: null      # the first model's label
baselines: []   # further models, by name, checkpoint, run folder, glob or YAML file
forecasts: {}   # stored forecasts, as +forecasts.NAME=PATH, or with +forecasts.NAME.path and read's keys
members: null   # of each model that can give an ensemble; 20 if a score or a rule needs them
gauges: null    # a CSV table or OpenSense NetCDF, against which the totals are scored too
gauges_encoding: null
report: true    # false writes the CSV files alone
case_studies: []  # further cases to draw: issue times, events' names, wettest, best or worst
crop: null      # of the maps: [first row, first column, rows, columns]
part: test      # or validation, on which choices should be made
every: 1        # score every n-th case, starting with the first
score_seen_cases: false  # also score cases in a model's training or validation period
reference: null # the model from which the others' differences are taken; by default the first
save_every_min: 10
monitor:        # ranks a sweep: this metric's mean over lead times and thresholds
  name: csi
  mode: ${raincast.direction:${.name}}  # min or max, as the metric says
bootstrap:
  block_hours: 3  # cases further apart count as independent
