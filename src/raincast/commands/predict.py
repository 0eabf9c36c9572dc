"""`raincast predict`."""

from raincast.runs.settings import Given, PredictSettings
from raincast.workflows.predict import run_prediction


def run(settings: Given) -> None:
    run_prediction(PredictSettings.of(settings))
