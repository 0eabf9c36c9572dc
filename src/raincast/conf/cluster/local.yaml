# @package _global_
# The Slurm preset's launcher on this machine, with all jobs of a sweep at once.
defaults:
  - override /hydra/launcher: submitit_local

resume: auto
hydra:
  launcher:
    timeout_min: 720
