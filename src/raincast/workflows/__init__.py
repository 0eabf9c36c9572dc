"""Train, evaluate, predict and tracks: typed settings in, typed results out."""
