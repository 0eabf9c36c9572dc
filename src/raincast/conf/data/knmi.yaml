# The TrajGRU thesis (van der Kooij, 2021, chapter 3), on your own KNMI reflectivity archive.
# This is its large training set, all_c1; it is tested on heavy_c6.
defaults:
  - radar

steps: 20
domain: 480
border: 60
clutter_dbz: 50
split:
  train: ["2008-01-01", "2018-12-31"]
  validation: ["2019-01-01", "2019-12-31"]
  test: ["2020-01-01", "2020-12-31"]
selection:
  condition: C1
  test:
    condition: C6
    heavy: true
