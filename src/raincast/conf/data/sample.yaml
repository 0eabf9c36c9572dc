# Eleven days of DWD's RADKLIM-YW, split and scored as the benchmark.
defaults:
  - radar

path: raincast:sample
border: 20
split:
  train: ["2018-05-10T00:00", "2018-05-16T11:55"]
  validation: ["2018-05-16T12:00", "2018-05-16T23:55"]
  test: ["2018-05-17T00:00", "2018-05-20T23:55"]
selection:
  min_wet_fraction: 0.05
  validation:
    every_min: 15
  test:
    min_wet_fraction: 0.05
    every_min: 15
