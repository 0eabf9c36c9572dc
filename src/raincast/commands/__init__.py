"""The commands. They wire the other packages together and hold no science."""
