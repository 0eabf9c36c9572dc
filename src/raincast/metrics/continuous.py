"""Errors of the rain rate, in mm/h."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from raincast.errors import require_thresholds
from raincast.metrics.base import Array, LeadMetric, ratio, tabulate


def errors(forecast: Array, observed: Array) -> Array:
    """Forecast minus observation, in the cells that have an observation."""
    return (np.where(np.isnan(forecast), 0, forecast) - observed)[np.isfinite(observed)]


def absolute_error_sums(forecast: Array, observed: Array) -> tuple[float, int]:
    error = errors(forecast, observed)
    return float(np.abs(error).sum(dtype=np.float64)), error.size


class MAE(LeadMetric):
    """The mean absolute error; `compute()` gives (steps,)."""

    name = "mae"
    higher_is_better = False

    def __init__(self, steps: int = 12) -> None:
        super().__init__(steps, [2])

    def measure(self, forecast: Array, observed: Array) -> Any:
        return absolute_error_sums(forecast, observed)

    def compute(self) -> Tensor:
        return ratio(*self.sums.unbind(dim=-1))


class RMSE(MAE):
    """The root of the pooled mean squared error; `compute()` gives (steps,)."""

    name = "rmse"

    def measure(self, forecast: Array, observed: Array) -> Any:
        error = errors(forecast, observed)
        return np.square(error, dtype=np.float64).sum(), error.size

    def compute(self) -> Tensor:
        return ratio(*self.sums.unbind(dim=-1)).sqrt()


class ErrorByIntensity(LeadMetric):
    """Mean absolute error and bias per class of observed rate (van der Kooij, 2021, 3.6.1).

    Classes start at 0 and at each of `edges`. `compute()` gives (steps, classes, 2).
    """

    def __init__(self, edges: Sequence[float] = (2.5, 5, 10, 20, 30), steps: int = 12) -> None:
        lower = (0.0, *sorted(require_thresholds("edges", edges)))
        super().__init__(steps, [len(lower), 3], lower)
        self.lower = lower

    def measure(self, forecast: Array, observed: Array) -> Any:
        error = errors(forecast, observed)
        edges = np.array(self.lower[1:], observed.dtype)
        classes = edges.searchsorted(observed[np.isfinite(observed)], side="right")
        sums = [np.bincount(classes, w, len(self.lower)) for w in (np.abs(error), error, None)]
        return np.transpose(sums)

    def compute(self) -> Tensor:
        return ratio(self.sums[..., :2], self.sums[..., 2:])

    def table(self) -> pd.DataFrame:
        axes = {**self.axes(), "threshold": self.lower}
        named = zip(("class_mae", "class_bias"), self.compute().unbind(dim=-1), strict=True)
        return pd.concat([tabulate(name, values, axes) for name, values in named])
