# @package _global_
# Makes `Learned` of `raincast tracks` from the sample and the corpus, as checkpoints/weights.ckpt.
defaults:
  - override /data: corpus
  - override /model: tracks/attention

model:
  network:
    depth: 0  # the blend; attention is under 1% better on validation data
data:
  sources:
    - name: sample
      share: 0.4
      split:
        train: ["2018-05-10T00:00", "2018-05-16T11:55"]
        validation: ["2018-05-16T12:00", "2018-05-16T23:55"]
    - path: ${oc.env:RAINCAST_CORPUS}/italy-north
      share: 0.15
      split: {train: ["2025-02-01", "2025-03-24"], validation: ["2025-03-25", "2025-03-27"]}
    - {path: "${oc.env:RAINCAST_CORPUS}/italy-national", share: 0.1}
    - {path: "${oc.env:RAINCAST_CORPUS}/netherlands-winter", share: 0.1}
    - {path: "${oc.env:RAINCAST_CORPUS}/canada-cascm", share: 0.08}
    - {path: "${oc.env:RAINCAST_CORPUS}/canada-casgo", share: 0.08}
    - {path: "${oc.env:RAINCAST_CORPUS}/canada-casmb", share: 0.08}
    - {path: "${oc.env:RAINCAST_CORPUS}/germany-feldberg", share: 0.005}
    - {path: "${oc.env:RAINCAST_CORPUS}/germany-tuerkheim", share: 0.005}
