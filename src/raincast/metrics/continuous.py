"""Errors of the rain rate, in mm/h."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from raincast.errors import require_thresholds
from raincast.metrics.base import Array, LeadMetric, ratio, tabulate
from raincast.networks.masks import zero_filled
from raincast.radar.score_units import score_unit


def errors(forecast: Array, observed: Array) -> Array:
    """Return the forecast less the observation, in the cells that have an observation."""
    valid = np.isfinite(observed)
    error = forecast[valid] - observed[valid]
    return np.where(np.isnan(error), -observed[valid], error) if np.isnan(error).any() else error


def _error_sums(forecast: Tensor, observed: Tensor, power: int) -> Tensor:
    valid = observed.isfinite()
    error = (zero_filled(forecast) - observed).where(valid, 0)
    return torch.stack([error.abs().double().pow(power), valid], dim=1).sum(dim=(2, 3))


def absolute_error_sums(forecast: Array, observed: Array) -> tuple[float, int]:
    """Return the sum of the absolute errors, and the number of cells."""
    error = errors(forecast, observed)
    return float(np.abs(error).sum(dtype=np.float64)), error.size


class ErrorMetric(LeadMetric):
    """The base of a score that is one sum over another, of fields that may be converted first."""

    def __init__(
        self, steps: int, *settings: object, unit: str | None, zr: Sequence[float] | None
    ) -> None:
        super().__init__(steps, [2], unit, *settings)
        self.unit, self.zr = unit, zr
        if unit is not None:
            score_unit(unit)
        if unit == "dBZ":
            self.name = f"{self.name}_dbz"

    def converted(self, forecast: Array, observed: Array) -> tuple[Array, Array]:
        """Return the `forecast` and what was `observed` in the unit that is scored."""
        if self.unit is None:
            return forecast, observed
        unit = score_unit(self.unit, self.zr)
        return unit.of_rate(np.nan_to_num(forecast)), unit.of_rate(observed)

    def measures_in_torch(self, values: object) -> bool:
        return self.unit is None and super().measures_in_torch(values)

    def compute(self) -> Tensor:
        return ratio(*self.sums.unbind(dim=-1))


class MAE(ErrorMetric):
    """The mean absolute error in mm/h. `compute()` gives (steps,).

    Args:
        steps: Number of lead times.
        unit: "dBZ" gives the error of the reflectivity, in which anything below 0 dBZ counts as 0.
        zr: For that, the (a, b) of Z = a R^b. An evaluation passes the data's.

    Examples:
        >>> import torch
        >>> mae = MAE(steps=1)
        >>> mae.update(torch.tensor([[[[1.0, 5.0]]]]), torch.tensor([[[[4.0, float("nan")]]]]))
        >>> mae.compute().tolist()
        [3.0]
    """

    name = "mae"
    formula = "mean"
    higher_is_better = False

    def __init__(
        self, steps: int = 12, *, unit: str | None = None, zr: Sequence[float] | None = None
    ) -> None:
        super().__init__(steps, unit=unit, zr=zr)

    def measure(self, forecast: Array, observed: Array) -> Any:
        return absolute_error_sums(*self.converted(forecast, observed))

    def measure_tensors(self, forecast: Tensor, observed: Tensor) -> Tensor:
        return _error_sums(forecast, observed, 1)


class RMSE(MAE):
    """The root of the pooled mean squared error, in mm/h. `compute()` gives (steps,)."""

    name = "rmse"
    formula = "root"

    def measure(self, forecast: Array, observed: Array) -> Any:
        error = errors(*self.converted(forecast, observed))
        return np.square(error, dtype=np.float64).sum(), error.size

    def measure_tensors(self, forecast: Tensor, observed: Tensor) -> Tensor:
        return _error_sums(forecast, observed, 2)

    def compute(self) -> Tensor:
        return ratio(*self.sums.unbind(dim=-1)).sqrt()


class ErrorByIntensity(LeadMetric):
    """The mean absolute error and the bias by observed rate (van der Kooij, 2021, section 3.6.1).

    `compute()` gives (steps, classes, 2), in mm/h.

    Args:
        edges: The rates in mm/h at which classes start, besides 0.
        steps: Number of lead times.
    """

    def __init__(self, edges: Sequence[float] = (2.5, 5, 10, 20, 30), steps: int = 12) -> None:
        lower = (0.0, *sorted(require_thresholds("edges", edges)))
        super().__init__(steps, [len(lower), 3], lower)
        self.lower = lower

    def measure(self, forecast: Array, observed: Array) -> Any:
        error = errors(forecast, observed)
        edges = np.array(self.lower[1:], observed.dtype)
        observations, size = observed[np.isfinite(observed)], np.abs(error)
        # Nearly all cells are in the first class, which is then what the others leave.
        heavy = np.flatnonzero(observations >= edges[0])
        classes = edges.searchsorted(observations[heavy], side="right")
        weights = (size[heavy], error[heavy], None)
        sums = np.array([np.bincount(classes, w, len(self.lower)) for w in weights], float).T
        sums[0] = [size.sum(dtype=float), error.sum(dtype=float), error.size] - sums.sum(axis=0)
        return sums

    def compute(self) -> Tensor:
        return ratio(self.sums[..., :2], self.sums[..., 2:])

    def table(self) -> pd.DataFrame:
        axes = {**self.axes(), "threshold": self.lower}
        named = zip(("class_mae", "class_bias"), self.compute().unbind(dim=-1), strict=True)
        return pd.concat([tabulate(name, values, axes) for name, values in named])
