"""All of one model's scores, and the table that they make."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from raincast.metrics.base import Array, Case, to_array
from raincast.metrics.categorical import CSI, ETS, FAR, HSS, POD, FrequencyBias
from raincast.metrics.continuous import MAE

COLUMNS = ["model", "metric", "lead_min", "threshold", "window", "group", "wavelength_km", "value"]
OF_ONE_TABLE = (CSI, POD, FAR, FrequencyBias, ETS, HSS)


class Scorecard(nn.Module):
    """All the metrics of one model.

    Args:
        metrics: The metrics, by name.
        only_thresholds: For a model that gives no rate, those at which its scores are not NaN.
        headline: Further metrics, whose sums are kept for each case but which have no table.
    """

    def __init__(
        self,
        metrics: Mapping[str, nn.Module],
        only_thresholds: Sequence[float] | None = None,
        headline: Sequence[nn.Module] = (),
    ) -> None:
        super().__init__()
        self.headline: Any = nn.ModuleList(headline)
        self.metrics: Any = nn.ModuleList(metrics.values())
        self.only_thresholds = only_thresholds
        for key, metric in metrics.items():
            if not hasattr(metric, "name"):
                vars(metric)["name"] = key
        for metric in self._stateful():
            metric.distributed_available_fn = lambda: False  # ranks meet in their saved states

    def score(self, case: Case) -> Array:
        """Add a `case` to every metric. Return what it adds to `columns`, as (steps, terms)."""
        before = self._column_sums(case)
        measured: dict[object, Any] = {}
        for metric in (*self.headline, *self.metrics):
            first = measured.setdefault(_measurement(metric), metric)
            if first is metric:
                metric.score(case)
            else:
                metric.sums = first.sums.clone()
        return self._column_sums(case) - before

    def columns(self) -> list[tuple[dict[str, Any], Tensor]]:
        """Return all metrics' `case_columns`, each label once."""
        unique: dict[str, Any] = {}
        for metric in (*self.headline, *self.metrics):
            for label, sums in getattr(metric, "case_columns", list)():
                key = [label["metric"], float(label["threshold"]), label.get("window")]
                unique.setdefault(repr(key), (label, sums))
        return list(unique.values())

    def directions(self) -> dict[str, bool]:
        """Say for each metric that knows it whether higher is better."""
        metrics = (*self.headline, *self.metrics)
        stated = {metric.name: getattr(metric, "higher_is_better", None) for metric in metrics}
        return {name: higher for name, higher in stated.items() if higher is not None}

    def take_states(self) -> list[dict[str, Array]]:
        """Return the state of each metric, and reset them all."""
        states = [
            {name: dim_zero_cat(x).cpu().numpy().copy() for name, x in each.items() if _is_set(x)}
            for each in (metric.metric_state for metric in self._stateful())
        ]
        for metric in self._stateful():
            metric.reset()
        return states

    def add_states(self, states: Sequence[Mapping[str, Array]]) -> None:
        """Add what `take_states` has given."""
        for metric, arrays in zip(self._stateful(), states, strict=True):
            state = metric.metric_state
            for name, array in arrays.items():
                tensor = torch.as_tensor(array, device=metric.device)
                state[name] = [tensor] if isinstance(state[name], list) else tensor
            metric._update_count += 1
            metric.merge_state(state)

    def table(self) -> pd.DataFrame:
        """Return the rows of all metrics."""
        tables = [metric.table() for metric in self.metrics]
        if self.only_thresholds is not None:
            for metric, table in zip(self.metrics, tables, strict=True):
                applies = not metric.needs_rate and table["threshold"].isin(self.only_thresholds)
                table["value"] = np.where(applies, table["value"], np.nan)
        return pd.concat(tables)

    def _stateful(self) -> list[Metric]:
        return [module for module in self.modules() if isinstance(module, Metric)]

    def _column_sums(self, case: Case) -> Array:
        sums = [sums for _, sums in self.columns()]
        return to_array(torch.cat(sums, 1)) if sums else np.zeros((case.observed.shape[1], 0))


def _is_set(state: Any) -> bool:
    return isinstance(state, Tensor) or bool(state)


def _measurement(metric: Any) -> object:
    """Return a key that is the same for metrics with the same sums."""
    if type(metric) in OF_ONE_TABLE:
        return metric.thresholds, metric.pool
    return (MAE, metric.unit) if type(metric) is MAE else id(metric)


def score_table(tables: Iterable[pd.DataFrame], step_min: float) -> pd.DataFrame:
    """Join metrics' `tables`, each with a "model" column, into scores.csv."""
    table = pd.concat(tables, ignore_index=True).reindex(columns=[*COLUMNS, "lead"])
    table["lead_min"] = table.pop("lead") * step_min
    in_steps = table["metric"] == "skilful_lead"
    table.loc[in_steps, "value"] *= step_min
    table.loc[in_steps, "metric"] = "skilful_lead_min"
    return table.drop_duplicates(COLUMNS[:-1], ignore_index=True)
