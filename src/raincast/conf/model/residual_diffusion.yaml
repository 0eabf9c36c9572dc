# @package _global_
# Members around a deterministic model, by flow matching of its error. It learns in minutes on a CPU.
defaults:
  - /parts/cpu_training

model:
  _target_: raincast.models.residual_diffusion.ResidualDiffusion
  _recursive_: false
  base: dense        # a name, a checkpoint or a run; it stays frozen
  trust: ${trust}
  network:
    _target_: raincast.networks.denoiser.Denoiser
    width: 24
    depth: 4
  leads: null        # data.steps
  sampling_steps: 5
  pad_to: 16
calibrate: false
monitor:
  name: val/loss     # the deterministic forecast, and so val/score, is that of the base
optimizer:
  _target_: raincast.models.optimizers.Muon
  lr: 3.0e-3
data:
  batch_size: 4
  samples_per_epoch: 4000
trainer:
  max_steps: 1000
