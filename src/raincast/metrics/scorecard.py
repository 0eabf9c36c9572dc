"""All of one model's scores, and the table that they make."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from raincast.metrics.base import Array, Case, to_array

COLUMNS = ["model", "metric", "lead_min", "threshold", "window", "group", "wavelength_km", "value"]


class Scorecard(nn.Module):
    """All the metrics of one model.

    For a model that gives no rate, any score other than at `only_thresholds` is NaN.
    """

    def __init__(
        self, metrics: Mapping[str, nn.Module], only_thresholds: Sequence[float] | None = None
    ) -> None:
        super().__init__()
        self.metrics: Any = nn.ModuleList(metrics.values())
        self.only_thresholds = only_thresholds
        for key, metric in metrics.items():
            if not hasattr(metric, "name"):
                vars(metric)["name"] = key

    def score(self, case: Case) -> Array:
        """Add a `case` to every metric. Return what it adds to `columns`: (steps, columns, 2)."""
        before = self._column_sums(case)
        for metric in self.metrics:
            metric.score(case)
        return self._column_sums(case) - before

    def columns(self) -> list[tuple[dict[str, Any], Tensor]]:
        """Return all metrics' `case_columns`, each label once."""
        columns = [c for m in self.metrics for c in getattr(m, "case_columns", list)()]
        return list({str(column[0]): column for column in reversed(columns)}.values())[::-1]

    def _column_sums(self, case: Case) -> Array:
        sums = [sums for _, sums in self.columns()]
        return to_array(torch.stack(sums, 1)) if sums else np.zeros((case.observed.shape[1], 0, 2))

    def table(self) -> pd.DataFrame:
        """Return the rows of all metrics."""
        tables = [metric.table() for metric in self.metrics]
        if self.only_thresholds is not None:
            for metric, table in zip(self.metrics, tables, strict=True):
                applies = not metric.needs_rate and table["threshold"].isin(self.only_thresholds)
                table["value"] = np.where(applies, table["value"], np.nan)
        return pd.concat(tables)


def score_table(tables: Iterable[pd.DataFrame], step_min: float) -> pd.DataFrame:
    """Join metrics' `tables`, each with a "model" column, into scores.csv."""
    table = pd.concat(tables, ignore_index=True).reindex(columns=[*COLUMNS, "lead"])
    table["lead_min"] = table.pop("lead") * step_min
    in_steps = table["metric"] == "skilful_lead"
    table.loc[in_steps, "value"] *= step_min
    table.loc[in_steps, "metric"] = "skilful_lead_min"
    return table.drop_duplicates(COLUMNS[:-1], ignore_index=True)
