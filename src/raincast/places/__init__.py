"""Points, areas and gauges: their series and warning rules."""
