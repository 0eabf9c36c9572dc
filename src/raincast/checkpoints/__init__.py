"""Models to and from files: loading by name, saving, Keras, ONNX and the shipped weights."""
