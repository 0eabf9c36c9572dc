# The small training set of the TrajGRU thesis, heavy_c1.
defaults:
  - knmi

selection:
  heavy: true
