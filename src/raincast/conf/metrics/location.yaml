# De Souza et al. (2020), for gridded forecasts.
location:
  _target_: raincast.metrics.FeatureError
