"""The pipeline from a user's frames to a forecast, and the NumPy baselines. It needs no torch."""
