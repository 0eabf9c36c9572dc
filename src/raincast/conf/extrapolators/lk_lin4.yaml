lk_lin4:
  _target_: raincast.models.tracks.LinearTrack
  look_back: 4
