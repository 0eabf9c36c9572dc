defaults:
  - _self_
  - parts/command
  - parts/trained
  - loss: null
  - model: pretrained

command: export
output: model.onnx
steps: 12
step_min: null  # for a model that takes a range of resolutions; by default 5
cell_km: null   # likewise; by default 1
