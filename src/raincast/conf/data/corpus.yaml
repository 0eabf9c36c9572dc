# The sample and the corpus of docs/data.md, which RAINCAST_CORPUS names.
defaults:
  - sample

border: 0
split:
  train: all
  validation: null
  test: null
selection:
  min_wet_fraction: 0.02
sources:
  - name: sample
    share: 0.3
    border: 20
    split:
      train: ["2018-05-10T00:00", "2018-05-16T11:55"]
      validation: ["2018-05-16T12:00", "2018-05-16T23:55"]
      test: ["2018-05-17T00:00", "2018-05-20T23:55"]
    selection: {min_wet_fraction: 0.05, validation: {min_wet_fraction: 0.05, every_min: 30}}
  # At 10 min, rain crosses as many cells of 2 km as it does cells of 1 km at 5 min.
  - &italy
    path: ${oc.env:RAINCAST_CORPUS}/italy-north
    share: 0.17
    coarsen: 2
    # The three regions share dates, so they share their split.
    split:
      train: ["2025-02-01", "2025-03-24"]
      validation: ["2025-03-25", "2025-03-27"]
      test: ["2025-03-28", "2025-04-01"]
    selection: {validation: {every_min: 120}}
  - <<: *italy
    path: ${oc.env:RAINCAST_CORPUS}/italy-south
    share: 0.05
  - path: ${oc.env:RAINCAST_CORPUS}/italy-centre
    share: 0.08
    coarsen: 2
  - {path: "${oc.env:RAINCAST_CORPUS}/italy-national", share: 0.17}
  - {path: "${oc.env:RAINCAST_CORPUS}/netherlands-winter", share: 0.12}
  - {path: "${oc.env:RAINCAST_CORPUS}/canada-cascm", share: 0.03}
  - {path: "${oc.env:RAINCAST_CORPUS}/canada-casgo", share: 0.02}
  - {path: "${oc.env:RAINCAST_CORPUS}/canada-casmb", share: 0.03}
  - {path: "${oc.env:RAINCAST_CORPUS}/germany-feldberg", share: 0.015}
  - {path: "${oc.env:RAINCAST_CORPUS}/germany-tuerkheim", share: 0.015}
