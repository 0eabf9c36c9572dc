# Every GPU of each node.
defaults:
  - default

accelerator: cuda
devices: -1
strategy: ddp
