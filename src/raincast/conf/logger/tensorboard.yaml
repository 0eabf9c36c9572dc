# Writes to RUN_DIR/tensorboard, besides the CSV log. It needs the `tensorboard` extra.
defaults:
  - csv

tensorboard: true
