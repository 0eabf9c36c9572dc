# @package model
# Predict all lead times at once.
leads: ${data.steps}
