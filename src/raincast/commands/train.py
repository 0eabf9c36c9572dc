"""`raincast train`."""

from raincast.config.settings import TrainSettings
from raincast.training.train import run_training


def run(settings: TrainSettings) -> float | None:
    """Train, and return the best monitored score for Hydra's optimising sweepers."""
    return run_training(settings).score
