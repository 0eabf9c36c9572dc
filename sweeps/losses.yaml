# wandb sweep sweeps/losses.yaml, then wandb agent SWEEP_ID from the repository's root.
program: train.py
method: grid
metric:
  name: best_score
  goal: maximize
parameters:
  loss:
    values: [logcosh, balanced]
  optimizer.lr:
    values: [0.001, 0.002]
  seed:
    values: [1, 2]
command:
  - ${env}
  - ${interpreter}
  - ${program}
  - ${args_no_hyphens}
