lk_lin1:
  _target_: raincast.models.tracks.LinearTrack
  look_back: 1
