defaults:
  - _self_
  - parts/command
  - parts/trained
  - loss: null
  - model: pretrained

command: export
output: model.onnx
steps: 12
