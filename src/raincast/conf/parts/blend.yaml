# @package _global_
blend:
  path: null          # a weather model's runs: a file, a folder or a glob
  method: linear      # or salient, which keeps storms
  start_min: 60       # the weight passes to the weather model from this lead time
  end_min: 120        # to this one
  delay_min: null     # from a run's start until it has arrived; past nowcasts need it
  max_age_min: 1440   # from a run's start until it is too old
  read: {}            # what its files leave open, as in +blend.read.variable=tp
