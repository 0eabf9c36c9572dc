# The medium training set of the TrajGRU thesis, all_c4.
defaults:
  - knmi

selection:
  condition: C4
