defaults:
  - _self_
  - parts/command
  - parts/run
  - parts/read
  - metrics: null  # a benchmark's data config sets it
  - data: sample
  - logger: wandb
  - extrapolators: [learned, persist, lk_lin1, lk_lin4, dis_lin1, dis_rot1]
  - cluster: null

command: tracks
tracks: null      # a saved tracks.csv, to score without tracking again
part: all         # or one of the data's splits
forecast_min: 20  # a track's age at forecast time
lead_min: 120
monitor:
  name: location_mean
  mode: min
corners:          # de Souza et al. (2020), table 1
  _target_: raincast.motion.corners.Corners
  max_corners: 200
  quality: 0.2
  spacing_km: 7
  block: 21
  window: 20
  levels: 2
  return_km: 1
  min_rate: 0.2
bootstrap:
  block_hours: 3
