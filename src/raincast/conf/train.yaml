defaults:
  - _self_
  - parts/command
  - parts/run
  - parts/read
  - metrics: null  # a benchmark's data config sets it
  - data: sample
  - loss: logcosh
  - trainer: default
  - logger: wandb
  - model: rainnet_small
  - strategy: null
  - experiment: null
  - contender: null
  - debug: null
  - cluster: null

command: train
model_name: ${hydra:runtime.choices.model}
name: ${model_name}     # the model's label in reports; a fine-tuning is named after its start
resume: null            # a checkpoint or run to carry on; auto takes run_dir's last.ckpt, if any
init_from: null         # the weights to fine-tune: a shipped model, a checkpoint or a run
allow_mismatch: false   # start from them even if few fit the model, or its transform differs
freeze_encoder: false
layers: {}              # auxiliary predictors, as +layers.NAME.path=PATH or +layers.time_of_day=true
trust: false            # let init_from build classes from outside raincast
compile: false          # torch.compile
ema_decay: null         # validate and save an exponential moving average of the weights, as in 0.999
save_every_min: 10
calibrate: false        # then fit probability matching or probability thresholds on validation data
calibration_cases: 50   # at most, of each source
validation_metrics: {}  # logged as val/NAME; add one as +validation_metrics.NAME._target_=CLASS
validation_members: 8   # drawn for those, and for val/crps
monitor:                # chooses best.ckpt, ranks a sweep, and is returned to optimising sweepers
  name: val/score       # the mean CSI, scaled down if the MAE is worse than a dry forecast's
  mode: ${raincast.direction:${.name}}  # min or max, as the metric says
optimizer:
  _target_: torch.optim.Adam
  lr: 1.0e-4
scheduler: null         # stepped after each batch; ReduceLROnPlateau after each validation
callbacks: {}           # further Lightning callbacks, as +callbacks.NAME._target_=CLASS
