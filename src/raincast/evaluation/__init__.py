"""The loops that score models and tracks, and the significance of their differences."""
