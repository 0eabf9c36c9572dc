"""A run's surroundings: its settings, folder, W&B run, trainer, processes and sweep."""
