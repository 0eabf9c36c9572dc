"""`raincast predict`."""

from raincast.config.settings import PredictSettings
from raincast.prediction.predict import run_prediction


def run(settings: PredictSettings) -> None:
    """Write a nowcast, or keep watching for frames."""
    run_prediction(settings)
