# @package model
# Predict every lead at once, given a recursive forecast as well.
leads: ${data.steps}
guided: true
