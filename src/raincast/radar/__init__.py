"""Radar files as fields in mm/h: formats, units and grids."""
