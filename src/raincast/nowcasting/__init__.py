"""From a user's frames to a forecast, and the baselines' methods, in NumPy. No torch."""
