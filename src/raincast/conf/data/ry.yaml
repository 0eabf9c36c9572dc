# The RainNet paper (Ayzel et al., 2020), on your own RY archive.
defaults:
  - radar

validation_steps: 1
split:
  train: ["2006-01-01", "2013-12-31"]
  validation: ["2014-01-01", "2015-12-31"]
  months: [5, 6, 7, 8, 9]
  test:  # Ayzel (2021), table 2.2
    - [event 1, "2016-05-23T02:00", "2016-05-23T08:00"]
    - [event 2, "2016-05-23T13:00", "2016-05-24T02:30"]
    - [event 3, "2016-05-29T12:05", "2016-05-29T23:55"]
    - [event 4, "2016-06-12T07:00", "2016-06-12T19:00"]
    - [event 5, "2016-07-13T17:30", "2016-07-14T01:00"]
    - [event 6, "2016-08-04T18:00", "2016-08-05T07:00"]
    - [event 7, "2017-06-29T03:00", "2017-06-29T05:05"]
    - [event 8, "2017-06-29T17:00", "2017-06-29T21:00"]
    - [event 9, "2017-06-29T22:00", "2017-06-30T21:00"]
    - [event 10, "2017-07-21T19:00", "2017-07-21T23:00"]
    # The table gives this event 16 hours, but its dates span 40. The dates are kept.
    - [event 11, "2017-07-24T08:00", "2017-07-25T23:55"]
selection:
  min_wet_fraction: 0.1
  wet_threshold: 0
  wet_of: domain
  test:
    min_wet_fraction: 0
