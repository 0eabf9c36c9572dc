"""`raincast train`."""

from raincast.runs.settings import Given, TrainSettings
from raincast.workflows.train import run_training


def run(settings: Given) -> float | None:
    """Train, and return the best monitored score for Hydra's optimising sweepers."""
    return run_training(TrainSettings.of(settings)).score
