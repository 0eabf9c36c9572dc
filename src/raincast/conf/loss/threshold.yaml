_target_: raincast.losses.Threshold
thresholds: [0.125, 1, 5, 10, 15]
kind: cross_entropy  # or jaccard
emphasis: 0.0        # each threshold weighs max(threshold, 1)^emphasis
border: 0
