"""From a network's output to a forecast: thresholds, matching, noise and the growth bound."""
