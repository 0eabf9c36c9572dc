# @package model
# Predict every lead at once.
leads: ${data.steps}
