# Heavy rain, and warnings of hourly totals. A model with no members scores as one member.
defaults:
  - benchmark

csi:
  thresholds: [20, 30, 50]
  summaries: true  # also the scores of all lead times pooled
total:
  _target_: raincast.metrics.TotalCRPS
  window: 8
  minutes: 60
  tail: 5  # mm
warnings:
  _target_: raincast.metrics.TotalWarnings
  thresholds: [10, 20]  # mm
  chance: 0.3
  window: ${..total.window}
  minutes: ${..total.minutes}
