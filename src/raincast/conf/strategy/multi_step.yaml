# @package model
# Train through several recursive steps.
rollout: 3
