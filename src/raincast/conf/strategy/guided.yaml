# @package model
# Predict all lead times at once, with an autoregressive forecast as a further input.
leads: ${data.steps}
guided: true
