"""Radar precipitation nowcasting: `read` files, `load` a model, `train`, `evaluate`, `predict`."""

from typing import TYPE_CHECKING

from raincast.errors import RaincastError
from raincast.moved import install, names_from

if TYPE_CHECKING:
    from raincast.archive.reading import read
    from raincast.checkpoints.loading import load
    from raincast.workflows.calibrate import calibrate
    from raincast.workflows.evaluate import EvaluationResult, evaluate
    from raincast.workflows.predict import predict
    from raincast.workflows.train import TrainingRun, create, train

__all__ = [
    "EvaluationResult",
    "RaincastError",
    "TrainingRun",
    "calibrate",
    "create",
    "evaluate",
    "load",
    "predict",
    "read",
    "train",
]
__version__ = "0.2.0"

install()
# Imported on first use: torch takes seconds to import, and reading does not need it.
__getattr__ = names_from(
    __name__,
    {
        "read": "archive.reading",
        "load": "checkpoints.loading",
        "calibrate": "workflows.calibrate",
        "create": "workflows.train",
        "train": "workflows.train",
        "TrainingRun": "workflows.train",
        "evaluate": "workflows.evaluate",
        "EvaluationResult": "workflows.evaluate",
        "predict": "workflows.predict",
    },
)
