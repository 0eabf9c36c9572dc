"""Scores of exceedance probabilities."""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor
from torch.nn import functional

from raincast.errors import DataError, require_count
from raincast.metrics.base import (
    THRESHOLDS,
    Array,
    Case,
    in_torch,
    ratio,
    tabulate,
    to_array,
    to_tensor,
)
from raincast.metrics.categorical import ThresholdMetric
from raincast.radar.alignment import by_threshold, probabilities


class ProbabilityMetric(ThresholdMetric):
    """The base of a score of probabilities.

    `measure_tensors` gets one threshold's probability, and whether it was reached, with NaN where
    nothing was observed.
    """

    def update(self, probability: Tensor | tuple[Tensor, ...], observed: Tensor) -> None:
        """Add probabilities and their observations.

        DataArrays, as `exceedance` gives them, need no batch axis, and are aligned by their
        coordinates.

        Args:
            probability: From 0 to 1 as (batch, steps, thresholds, y, x), or a tuple of each
                threshold's (batch, steps, y, x).
            observed: Rain rates in mm/h as (batch, steps, y, x), with NaN for no data.
        """
        if isinstance(probability, tuple):
            chances = [probabilities(chance, observed) for chance in probability]
        elif isinstance(probability, xr.DataArray):
            chances = by_threshold(probability, observed, self.thresholds)
        else:
            chances = self._by_threshold(probability)
        if self.measures_in_torch(chances[0]):
            observation, sums = self.tensors(chances[0], observed)[1], []
            for chance, threshold in zip(chances, self.thresholds, strict=True):
                pairs = zip(
                    to_tensor(chance).nan_to_num(),
                    (observation >= threshold).float().masked_fill(observation.isnan(), torch.nan),
                    strict=True,
                )
                sums.append(torch.stack([self.measure_tensors(*pair) for pair in pairs]).sum(dim=0))
            return self.add(torch.stack(sums, dim=1))
        observations = to_array(self._checked(chances[0], observed)[1])
        arrays = list(map(_as_array, chances))
        for item, fields in enumerate(observations):
            leads = [[array[item, lead] for array in arrays] for lead in range(self.steps)]
            self.add([self._measure_all(*pair) for pair in zip(leads, fields, strict=True)])

    def _by_threshold(self, probability: Any) -> list[Any]:
        chances = probability if isinstance(probability, Tensor) else to_array(probability)
        if chances.ndim != 5 or chances.shape[2] != len(self.thresholds):
            raise DataError(
                f"{type(self).__name__} needs (batch, steps, {len(self.thresholds)}, y, x) "
                f"probabilities, not {tuple(probability.shape)}."
            )
        return [chances[:, :, level] for level in range(chances.shape[2])]

    def _measure_all(self, chances: list[Array], observed: Array) -> list[Any]:
        valid = np.isfinite(observed)
        wet = np.flatnonzero(valid & (observed >= min(self.thresholds)))
        rates, sums = observed.ravel()[wet], []
        for chance, threshold in zip(chances, self.thresholds, strict=True):
            chance = chance.view(np.uint8) if chance.dtype == bool else _zero_filled(chance)
            sums.append(
                self.measure_chances(chance, chance.ravel()[wet[rates >= threshold]], valid)
            )
        return sums

    def measure_chances(self, chance: Array, of_events: Array, valid: Array) -> Any:
        """Return what one threshold at one lead time adds to `sums`.

        Args:
            chance: Its probability, as (y, x).
            of_events: The probabilities of the cells in which it was reached.
            valid: Where there is an observation.
        """
        raise NotImplementedError

    def score(self, case: Case) -> None:
        """Add a `case`, by its members' fractions, or its probabilities, or else as 0 or 1."""
        chances: list[Any] = []
        for threshold in self.thresholds:
            if case.members is not None:
                count = sum((member >= threshold).float() for member in case.members.unbind(dim=1))
                chances.append(count / case.members.shape[1])
            elif case.probability is not None and threshold in case.thresholds:
                chances.append(case.probability[:, :, case.thresholds.index(threshold)])
            else:
                chances.append(_reaches(case.forecast, threshold))
        self.update(tuple(chances), case.observed)


def _reaches(rate: Tensor, threshold: float) -> Tensor:
    """Say where `rate` reaches the `threshold`. On a CPU, NumPy compares twice as fast as torch."""
    return rate >= threshold if in_torch(rate) else torch.from_numpy(to_array(rate) >= threshold)


def _zero_filled(chance: Array) -> Array:
    if chance.dtype == np.float32:
        return cv2.patchNaNs(chance.copy())  # which is twice as fast as NumPy
    return np.fmax(chance, 0)


def _as_array(chance: Any) -> Array:
    """Keep a forecast of yes or no as it is, in a quarter of the memory."""
    return chance.cpu().numpy() if chance.dtype == torch.bool else to_array(chance)


class Brier(ProbabilityMetric):
    """The Brier score: the mean squared error of the probability (Brier, 1950). 0 is perfect.

    `compute()` gives (steps, thresholds).

    Args:
        thresholds: Rain rates in mm/h.
        steps: Number of lead times.
    """

    name = "brier"
    formula = "mean"
    higher_is_better = False

    def __init__(self, thresholds: Sequence[float] = THRESHOLDS, steps: int = 12) -> None:
        super().__init__(thresholds, steps, [2])

    def measure_chances(self, chance: Array, of_events: Array, valid: Array) -> Any:
        squares = cv2.norm(chance, cv2.NORM_L2SQR, valid.view(np.uint8))
        return max(squares + (1 - 2 * of_events.astype(float)).sum(), 0), np.count_nonzero(valid)

    def measure_tensors(self, forecast: Tensor, observed: Tensor) -> Tensor:
        parts = torch.stack([(forecast - observed).square(), observed.isfinite()], dim=1)
        return parts.nansum(dim=(2, 3), dtype=torch.float64)

    def compute(self) -> Tensor:
        return ratio(*self.sums.unbind(dim=-1))


class Reliability(ProbabilityMetric):
    """The data of a reliability diagram.

    `compute()` gives (steps, thresholds, bins, 3): for each bin of probability, the mean
    probability, the observed frequency and the number of cells.

    Args:
        thresholds: Rain rates in mm/h.
        steps: Number of lead times.
        bins: Number of equal bins from 0 to 1.
    """

    def __init__(
        self, thresholds: Sequence[float] = THRESHOLDS, steps: int = 12, *, bins: int = 10
    ) -> None:
        require_count("bins", bins)
        super().__init__(thresholds, steps, [bins, 3], bins)
        self.bins = bins

    def measure_chances(self, chance: Array, of_events: Array, valid: Array) -> Any:
        def counts(values: Array, weights: Array | None = None) -> Array:
            bins = (values * np.float32(self.bins)).astype(np.intp).clip(max=self.bins - 1)
            return np.bincount(bins, weights, self.bins).astype(float)

        # Nearly all cells are in the first bin, which is then what the others leave.
        is_likely = (chance >= 0.99 / self.bins) & valid
        likely = chance[is_likely]
        total, cells = counts(likely, likely), counts(likely)
        total[0] += cv2.norm(chance, cv2.NORM_L1, (valid ^ is_likely).view(np.uint8))
        cells[0] += np.count_nonzero(valid) - cells.sum()
        return np.c_[total, counts(of_events), cells]

    def measure_tensors(self, forecast: Tensor, observed: Tensor) -> Tensor:
        valid = observed.isfinite()
        bins = (forecast * self.bins).long().clamp(0, self.bins - 1).flatten(1)[..., None]
        values = torch.stack([forecast * valid, observed.nan_to_num(), valid], dim=-1).flatten(1, 2)
        sums = values.new_zeros(len(values), self.bins, 3, dtype=torch.float64)
        return sums.scatter_add(1, bins.expand(-1, -1, 3), values.double())

    def compute(self) -> Tensor:
        cells = self.sums[..., 2:]
        return torch.cat([ratio(self.sums[..., :2], cells), cells], dim=-1)

    def table(self) -> pd.DataFrame:
        labels = [f"{k / self.bins:.2g} to {(k + 1) / self.bins:.2g}" for k in range(self.bins)]
        named = zip(("forecast", "observed", "cells"), self.compute().unbind(dim=-1), strict=True)
        axes = {**self.axes(), "group": labels}
        return pd.concat([tabulate(f"reliability_{name}", values, axes) for name, values in named])


class ROC(Reliability):
    """The area under the relative operating characteristic (Mason, 1982). 1 is perfect.

    `compute()` gives (steps, thresholds).

    Args:
        thresholds: Rain rates in mm/h.
        steps: Number of lead times.
        bins: The curve has a point for warning from each multiple of 1 / bins.
    """

    name = "roc_area"
    higher_is_better = True

    def __init__(
        self, thresholds: Sequence[float] = THRESHOLDS, steps: int = 12, *, bins: int = 40
    ) -> None:
        super().__init__(thresholds, steps, bins=bins)

    def curve(self) -> Tensor:
        """Return the false alarm rate and the hit rate, as (steps, thresholds, bins, 2)."""
        with self.sync_context():
            return _curve(self.sums)

    def compute(self) -> Tensor:
        false, hits = functional.pad(_curve(self.sums), (0, 0, 0, 1)).unbind(dim=-1)
        return -torch.trapezoid(hits, false)

    def table(self) -> pd.DataFrame:
        axes = {**self.axes(), "group": [f"from {k / self.bins:g}" for k in range(self.bins)]}
        named = zip(("roc_pofd", "roc_pod"), self.curve().unbind(dim=-1), strict=True)
        points = [tabulate(name, values, axes) for name, values in named]
        return pd.concat([tabulate(self.name, self.compute(), self.axes()), *points])


def _curve(sums: Tensor) -> Tensor:
    forecast_yes = torch.stack([sums[..., 2] - sums[..., 1], sums[..., 1]], dim=-1)
    forecast_yes = forecast_yes.flip(-2).cumsum(dim=-2).flip(-2)
    return ratio(forecast_yes, forecast_yes[..., :1, :])
