# @package model
# Train through several steps of the autoregressive rollout.
rollout: 3
