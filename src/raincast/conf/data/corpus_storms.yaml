# Like `corpus_all`, with storms from the USA, and with validation data from five countries.
defaults:
  - corpus

sources:
  - name: sample
    share: 0.27
    border: 20
    split:
      train: ["2018-05-10T00:00", "2018-05-16T11:55"]
      validation: ["2018-05-16T12:00", "2018-05-16T23:55"]
      test: ["2018-05-17T00:00", "2018-05-20T23:55"]
    selection: {min_wet_fraction: 0.03, validation: {min_wet_fraction: 0.05, every_min: 15}}
  - &italy
    path: ${oc.env:RAINCAST_CORPUS}/italy-north
    share: 0.15
    split:
      train: ["2025-02-01", "2025-03-24"]
      validation: ["2025-03-25", "2025-03-27"]
      test: ["2025-03-28", "2025-04-01"]
    selection: {validation: {every_min: 180}}
  - {<<: *italy, path: "${oc.env:RAINCAST_CORPUS}/italy-south", share: 0.03}
  - path: ${oc.env:RAINCAST_CORPUS}/netherlands-winter
    share: 0.08
    split:
      train: [[january, "2021-01-07", "2021-01-08"], [february, "2021-02-03", "2021-02-07"]]
      validation: ["2021-02-02", "2021-02-02"]
    selection: {validation: {every_min: 10}}
  - path: ${oc.env:RAINCAST_CORPUS}/brazil-manaus
    share: 0.07
    split:
      train: [[wet season, "2014-01-03", "2014-02-02"], [dry season, "2014-09-01", "2014-09-30"]]
      validation: ["2014-02-24", "2014-02-24"]
      test: ["2014-04-01", "2014-04-01"]
    validation_steps: 5
    selection: {min_wet_fraction: 0.01, validation: {every_min: null}}
    augment: {intensity: [0.2, 4]}
  - path: ${oc.env:RAINCAST_CORPUS}/usa-texas
    share: 0
    thin: 2
    split: {train: null, validation: all}
    selection: {validation: {every_min: null}}
  # Most of this grid is dry. Scaled down, its storms also stand in for small, weak showers.
  - &usa
    path: ${oc.env:RAINCAST_CORPUS}/usa-southeast
    share: 0.03
    thin: 2
    augment: {intensity: [0.2, 2.5], crop_tries: 6}
  - {<<: *usa, name: usa-southeast-6min, share: 0.02, thin: 3}
  - {<<: *usa, name: usa-southeast-2min, share: 0.01, thin: 1}
  - {path: "${oc.env:RAINCAST_CORPUS}/italy-centre", share: 0.06}
  - {path: "${oc.env:RAINCAST_CORPUS}/italy-centre", name: italy-centre-2km, share: 0.03, coarsen: 2}
  - {path: "${oc.env:RAINCAST_CORPUS}/italy-national", share: 0.1}
  - {path: "${oc.env:RAINCAST_CORPUS}/italy-national", name: italy-national-2km, share: 0.03, coarsen: 2}
  - {path: "${oc.env:RAINCAST_CORPUS}/canada-cascm", share: 0.04}
  - {path: "${oc.env:RAINCAST_CORPUS}/canada-casgo", share: 0.03}
  - {path: "${oc.env:RAINCAST_CORPUS}/canada-casmb", share: 0.02, coarsen: 2}
  - {path: "${oc.env:RAINCAST_CORPUS}/germany-feldberg", share: 0.015}
  - {path: "${oc.env:RAINCAST_CORPUS}/germany-tuerkheim", share: 0.015}
