learned:
  _target_: raincast.checkpoints.loading.track_extrapolator
  checkpoint: null  # the shipped weights; or those of `raincast train model=tracks/attention`
  trust: false
