"""Optical flow, advection and corner tracks, on NumPy arrays."""
