# @package _global_
# A track extrapolator for `raincast tracks`. It has its own loss.
name: Learned
model:
  _target_: raincast.models.learned_tracks.LearnedTrack
  _recursive_: false
  network:
    _target_: raincast.networks.track_attention.TrackAttention
    width: 32
    depth: 2  # 0 is a linear blend
    dropout: 0.0
monitor:
  name: val/loss
  mode: min
optimizer:
  _target_: torch.optim.AdamW
  lr: 4.0e-3
  weight_decay: 0.05
scheduler:
  _target_: raincast.models.schedules.warmup_cosine
  steps: ${trainer.max_steps}
data:
  _target_: raincast.data.tracks.TrackDataModule
  batch_size: 128
  samples_per_epoch: 64000
trainer:
  max_epochs: -1
  max_steps: 4000
  gradient_clip_val: 1.0
