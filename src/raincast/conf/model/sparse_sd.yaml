_target_: raincast.models.extrapolation.Sparse
history: 2  # 2 is a constant change; 3 to 24 a regression
corners:
  _target_: raincast.motion.corners.Corners
  max_corners: 200
  quality: 0.2
  window: 20
  levels: 2
  min_rate: 0
