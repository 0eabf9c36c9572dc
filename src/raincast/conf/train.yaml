defaults:
  - _self_
  - parts/command
  - parts/run
  - parts/read
  - data: sample
  - loss: logcosh
  - trainer: default
  - logger: wandb
  - model: rainnet_small
  - strategy: null
  - experiment: null
  - contender: null
  - cluster: null

command: train
model_name: ${hydra:runtime.choices.model}
name: ${model_name}     # the model's label in later reports
resume: null            # a checkpoint to carry on from; auto takes run_dir's last.ckpt if there is one
init_from: null         # weights to start a new run from
freeze_encoder: false
layers: {}              # extra inputs, as +layers.NAME.path=PATH or +layers.time_of_day=true
trust: false            # let init_from build classes from outside raincast
compile: false          # torch.compile
save_every_min: 10
calibrate: false        # after training, fit cut-offs or a correction of intensities on validation data
calibration_cases: 50   # at most, of each source
monitor:                # chooses best.ckpt, ranks a sweep, and is returned to optimising sweepers
  name: val/score       # the mean CSI, scaled down if the MAE is worse than a dry forecast's
  mode: max
optimizer:
  _target_: torch.optim.Adam
  lr: 1.0e-4
scheduler: null         # stepped after each batch
callbacks: {}           # further Lightning callbacks, as +callbacks.NAME._target_=...
