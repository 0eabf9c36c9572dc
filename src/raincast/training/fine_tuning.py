"""Say whether a fine-tuning has beaten the weights that it started from."""

import logging
import math

import pandas as pd
import torch

from raincast.data.datamodule import RadarDataModule
from raincast.data.source import DataSource
from raincast.errors import DataError, RaincastError
from raincast.metrics.base import THRESHOLDS
from raincast.metrics.validation import SourceScores
from raincast.models.base import Nowcaster
from raincast.models.validation import forecast_case
from raincast.reporting.tables import print_table
from raincast.runs.folder import Run
from raincast.tables.spreadsheets import write_csv
from raincast.training.calibrate import validation_batches

log = logging.getLogger(__name__)

Rows = dict[str, list[float]]
COLUMNS = ("val/score", "val/csi", "val/mae")


class Comparison:
    """Validation scores of the start, of the result and of a baseline, on the same cases.

    Args:
        data: The data module, whose validation split is used.
        steps: Number of lead times.
        cases: The most forecasts to score from each data source.
        rows: The scores that are known already, by label.
    """

    def __init__(self, data: RadarDataModule, steps: int, cases: int, rows: Rows) -> None:
        self.data, self.steps, self.cases = data, steps, cases
        self.rows = dict(rows)

    def add(self, label: str, model: Nowcaster) -> Rows:
        """Score `model` as a user would run it, with its calibration, and return its row."""
        try:
            scores = torch.stack([self._scores(model, x) for x in self.data.validated])
            self.rows[label] = scores.nanmean(dim=0).tolist()
        except RaincastError as error:
            self.rows[label] = [math.nan] * len(COLUMNS)
            log.warning("%s cannot be validated on this data: %s", label, error)
        log.info("%s has val/score %.4f.", label, self.rows[label][0])
        return {label: self.rows[label]}

    def report(self, run: Run) -> None:
        """Print and record the rows, and warn if the second is worse than the first."""
        table = pd.DataFrame(self.rows, index=COLUMNS).T.rename_axis("model")
        print_table(table, f"On up to {self.cases} validation cases of each source")
        write_csv(table.reset_index(), run.folder / "fine_tuning.csv")
        start, result, baseline = table["val/score"]
        if run.wandb:
            scores = {"start_score": start, "tuned_score": result, "dense_score": baseline}
            run.wandb.summary.update(scores)
        if result < start:
            log.warning(
                "The fine-tuning is worse than its start (val/score %.4f against %.4f). Train for "
                "longer or with a lower optimizer.lr, or keep the starting weights.",
                *(result, start),
            )

    def _scores(self, model: Nowcaster, source: DataSource) -> torch.Tensor:
        if model.history > source.history:
            raise DataError(f"it needs {model.history} past frames, and the new model fewer.")
        levels = THRESHOLDS if model.gives_rate else model.thresholds
        scores = SourceScores(levels, self.steps, 0, of_rate=model.gives_rate).to(model.device)
        scores.reset(model.device)
        for metric in (scores.csi, scores.mae, scores.dry_mae):
            metric.distributed_available_fn = lambda: False  # the other ranks have left
        for batch in validation_batches(source, self.steps, self.cases, model.device, "Validating"):
            case = forecast_case(model, batch, self.steps)
            scores.update(case.forecast.new_zeros(()), case)
        named = dict(zip(scores.names(), scores.values(scores.loss_sums), strict=True))
        return torch.tensor([float(named.get(name[4:], math.nan)) for name in COLUMNS])
