defaults:
  - _self_
  - parts/command
  - parts/read
  - data: sample

command: describe
seed: 0
history: 4      # input frames
train_steps: 1  # target frames in training
