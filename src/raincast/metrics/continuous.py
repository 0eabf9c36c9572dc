"""Errors of the rain rate, in mm/h."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import cv2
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
    error, valid = _error_field(forecast, observed)
    return error[valid]


def _error_sums(forecast: Tensor, observed: Tensor, power: int) -> Tensor:
    valid = observed.isfinite()
    error = (zero_filled(forecast) - observed).where(valid, 0)
    return torch.stack([error.abs().double().pow(power), valid], dim=1).sum(dim=(2, 3))


def absolute_error_sums(forecast: Array, observed: Array) -> tuple[float, int]:
    """Return the sum of the absolute errors, and the number of cells."""
    return _norm(forecast, observed, cv2.NORM_L1)


def _norm(forecast: Array, observed: Array, kind: int) -> tuple[float, int]:
    error, valid = _error_field(forecast, observed)
    return cv2.norm(error, kind, valid.view(np.uint8)), int(np.count_nonzero(valid))


def _error_field(forecast: Array, observed: Array) -> tuple[Array, Array]:
    """Return the forecast less the observation, and where there is an observation."""
    error, valid = forecast - observed, np.isfinite(observed)
    if (is_absent := np.isnan(forecast) & valid).any():
        error[is_absent] = -observed[is_absent]
    return np.atleast_2d(error), np.atleast_2d(valid)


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
        return _norm(*self.converted(forecast, observed), cv2.NORM_L2SQR)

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
        error, valid = _error_field(forecast, observed)
        edges = np.array(self.lower[1:], observed.dtype)
        # Nearly all cells are in the first class, which is then what the others leave.
        is_heavy = (observed >= edges[0]) & valid
        classes, heavy = edges.searchsorted(observed[is_heavy], side="right"), error[is_heavy]
        weights = (np.abs(heavy), heavy, None)
        sums = np.array([np.bincount(classes, w, len(self.lower)) for w in weights], float).T
        mask = valid.view(np.uint8)
        size, excess = (cv2.norm(x, cv2.NORM_L1, mask) for x in (error, np.fmax(error, 0)))
        sums[0] = [size, 2 * excess - size, np.count_nonzero(valid)] - sums.sum(axis=0)
        return sums

    def measure_tensors(self, forecast: Tensor, observed: Tensor) -> Tensor:
        error, rows = (zero_filled(forecast) - observed).nan_to_num().double(), []
        for low, high in pairwise([*self.lower, np.inf]):
            inside = (observed >= low) & (observed < high)
            parts = torch.stack([error.abs() * inside, error * inside, inside], dim=1)
            rows.append(parts.sum(dim=(2, 3)))
        return torch.stack(rows, dim=1)

    def compute(self) -> Tensor:
        return ratio(self.sums[..., :2], self.sums[..., 2:])

    def table(self) -> pd.DataFrame:
        axes = {**self.axes(), "threshold": self.lower}
        named = zip(("class_mae", "class_bias"), self.compute().unbind(dim=-1), strict=True)
        return pd.concat([tabulate(name, values, axes) for name, values in named])
