# More thresholds, and more weight on the rare, heavy ones.
defaults:
  - threshold

thresholds: [0.125, 0.5, 1, 2.5, 5, 10, 15]
emphasis: 0.8
