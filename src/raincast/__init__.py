"""Radar precipitation nowcasting: `read` files, `load` a model, `plot`, `train` and `evaluate`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from raincast.config.redaction import hide_in_logs
from raincast.errors import RaincastError

if TYPE_CHECKING:
    from raincast.archive.reading import read
    from raincast.checkpoints.loading import load
    from raincast.evaluation.evaluate import EvaluationResult, evaluate
    from raincast.prediction.predict import predict
    from raincast.reporting.plots import animate, plot
    from raincast.training.calibrate import calibrate
    from raincast.training.train import TrainingRun, create, train

__all__ = [
    "EvaluationResult",
    "RaincastError",
    "TrainingRun",
    "animate",
    "calibrate",
    "create",
    "evaluate",
    "load",
    "plot",
    "predict",
    "read",
    "train",
]
__version__ = "0.3.0"

hide_in_logs(__name__)
_PACKAGES = ("data", "losses", "metrics", "models")
_HOMES = {
    "read": "archive.reading",
    "load": "checkpoints.loading",
    "plot": "reporting.plots",
    "animate": "reporting.plots",
    "calibrate": "training.calibrate",
    "create": "training.train",
    "train": "training.train",
    "TrainingRun": "training.train",
    "evaluate": "evaluation.evaluate",
    "EvaluationResult": "evaluation.evaluate",
    "predict": "prediction.predict",
}


def __getattr__(name: str) -> Any:
    """Import on first use, since torch takes seconds to import and reading does not need it."""
    if name in _PACKAGES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, *_PACKAGES, "__version__"])
