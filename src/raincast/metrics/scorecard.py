"""All of one model's scores, and the table that they make."""

from collections import defaultdict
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
        return list({_key(column[0]): column for column in reversed(columns)}.values())[::-1]

    def directions(self) -> dict[str, bool]:
        """Say for each metric that knows it whether higher is better."""
        stated = {metric.name: getattr(metric, "higher_is_better", None) for metric in self.metrics}
        return {name: higher for name, higher in stated.items() if higher is not None}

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


def _key(label: Mapping[str, Any]) -> tuple[Any, ...]:
    """Return what tells a score from the others, with None for what does not apply."""
    values = (label.get(name) for name in ("metric", "threshold", "window"))
    return tuple(None if pd.isna(value) else value for value in values)


def ratios_of_sums(
    labels: Sequence[Mapping[str, Any]], pooled: Array, table: pd.DataFrame
) -> Array:
    """Say which scores in a `table` are indeed the ratios `pooled` (steps, labels), each once."""
    values: dict[tuple[Any, ...], dict[Any, float]] = defaultdict(dict)
    for row in table.reindex(columns=[*COLUMNS, "lead"]).to_dict("records"):
        values[_key(row)][row["lead"]] = row["value"]
    keys, agrees = list(map(_key, labels)), []
    for number, (key, ratios) in enumerate(zip(keys, pooled.T, strict=True)):
        stated = np.array([values[key].get(lead + 1, np.nan) for lead in range(len(ratios))], float)
        is_close = np.isclose(ratios, stated, rtol=1e-6, atol=1e-9) | np.isnan(stated)
        agrees.append(keys.index(key) == number and is_close.all())
    return np.array(agrees)


def score_table(tables: Iterable[pd.DataFrame], step_min: float) -> pd.DataFrame:
    """Join metrics' `tables`, each with a "model" column, into scores.csv."""
    table = pd.concat(tables, ignore_index=True).reindex(columns=[*COLUMNS, "lead"])
    table["lead_min"] = table.pop("lead") * step_min
    in_steps = table["metric"] == "skilful_lead"
    table.loc[in_steps, "value"] *= step_min
    table.loc[in_steps, "metric"] = "skilful_lead_min"
    return table.drop_duplicates(COLUMNS[:-1], ignore_index=True)
