# @package _global_
# Optuna tunes a fine-tuning of `rainnet_pretrained` by val/score. Needs the `optuna` extra.
defaults:
  - override /model: shipped/rainnet
  - override /hydra/sweeper: optuna

init_from: rainnet_pretrained
calibrate: false
trainer:
  max_steps: 200
hydra:
  mode: MULTIRUN
  sweeper:
    direction: ${monitor.mode}imize
    n_trials: 20
    n_jobs: 1             # at once; raise it with cluster=
    max_failure_rate: 1   # a trial that diverges does not end the search
    sampler:
      seed: ${seed}
    params:
      optimizer.lr: tag(log, interval(1e-4, 3e-3))
      model.rollout: range(2, 6)
      data.weighting.power: interval(0, 1)
