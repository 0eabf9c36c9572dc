persist:
  _target_: raincast.models.tracks.Persist
