# @package _global_
# The Slurm preset's launcher on this machine, with all jobs of a sweep at once. They see
# its GPUs, each job another one first.
defaults:
  - override /hydra/launcher: submitit_local

resume: auto
hydra:
  launcher:
    timeout_min: 720
