"""What surrounds a run: its settings, folder, W&B run, trainer, processes and sweep."""
