# The large training set of the TrajGRU thesis, all_c1.
defaults:
  - knmi
