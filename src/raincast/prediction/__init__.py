"""Nowcasts of the latest or of past frames, the watch, and their outputs."""
