_target_: raincast.models.extrapolation.Dense
rotation: false
flow:
  _target_: raincast.motion.flow.OpticalFlow
  method: dis       # farneback; with OpenCV's contrib build also deepflow and pcaflow
  preset: fast      # of DIS: ultrafast, fast or medium
  scheme: backward  # or forward
  pairs: 1          # past steps over which the flow is averaged
