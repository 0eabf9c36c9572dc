defaults:
  - _self_
  - parts/command
  - parts/read
  - metrics: null  # a benchmark's data config sets it
  - data: sample

command: describe
seed: 0
history: 4      # input frames
train_steps: 1  # target frames in training
