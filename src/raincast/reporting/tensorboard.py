"""Log to TensorBoard, which needs the `tensorboard` extra."""

from pathlib import Path

import pandas as pd
from lightning.pytorch.loggers import TensorBoardLogger

from raincast.errors import require_extra
from raincast.reporting.tables import curve_points


def tensorboard_logger(folder: Path) -> TensorBoardLogger:
    """Return a logger that writes into a run's `folder`, and carries on when the run is resumed."""
    require_extra("logger=tensorboard", "tensorboard", "tensorboard")
    return TensorBoardLogger(folder, name="tensorboard", version="", default_hp_metric=False)


def log_curves(folder: Path, scores: pd.DataFrame) -> None:
    """Log `scores` as curves, with the lead time in minutes as the step."""
    logger = tensorboard_logger(folder)
    for lead_min, values in curve_points(scores):
        logger.log_metrics(values, round(lead_min))
    logger.finalize("success")
