dis_lin1:
  _target_: raincast.models.tracks.FlowTrack
  rotation: false
  min_speed: 0.05
  max_speed: 12
  reach_km: 3.5
  flow:
    _target_: raincast.motion.flow.OpticalFlow
    preset: medium
    scheme: backward
    top_dbz: 54
