"""From Hydra's overrides to typed settings, and from settings to objects."""
