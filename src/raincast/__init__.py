"""Radar precipitation nowcasting: `read` files, `load` a model, `plot`, `train` and `evaluate`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from raincast.errors import RaincastError

if TYPE_CHECKING:
    from raincast.archive.reading import read
    from raincast.checkpoints.loading import load
    from raincast.reporting.plots import animate, plot
    from raincast.workflows.calibrate import calibrate
    from raincast.workflows.evaluate import EvaluationResult, evaluate
    from raincast.workflows.predict import predict
    from raincast.workflows.train import TrainingRun, create, train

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
__version__ = "0.2.0"

_PACKAGES = ("data", "losses", "metrics", "models")
_HOMES = {
    "read": "archive.reading",
    "load": "checkpoints.loading",
    "plot": "reporting.plots",
    "animate": "reporting.plots",
    "calibrate": "workflows.calibrate",
    "create": "workflows.train",
    "train": "workflows.train",
    "TrainingRun": "workflows.train",
    "evaluate": "workflows.evaluate",
    "EvaluationResult": "workflows.evaluate",
    "predict": "workflows.predict",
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
