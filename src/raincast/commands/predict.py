"""`raincast predict`."""

from raincast.runs.settings import Given, PredictSettings
from raincast.workflows.predict import run_prediction


def run(settings: Given) -> None:
    """Write a nowcast, or keep watching for frames."""
    run_prediction(PredictSettings.of(settings))
