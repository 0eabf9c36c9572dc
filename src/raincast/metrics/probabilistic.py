"""Scores of probabilities of exceedance."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from raincast.errors import DataError, require_count
from raincast.metrics.base import THRESHOLDS, Array, Case, ratio, tabulate, to_array
from raincast.metrics.categorical import ThresholdMetric


class ProbabilityMetric(ThresholdMetric):
    def update(self, probability: Tensor, observed: Tensor) -> None:
        """`probability` is (batch, steps, thresholds, y, x), and `observed` in mm/h."""
        chances = to_array(probability)
        if chances.ndim == 4 and hasattr(probability, "dims"):  # as `exceedance` gives them
            chances = chances[None]
        if chances.ndim != 5 or chances.shape[2] != len(self.thresholds):
            raise DataError(
                f"{type(self).__name__} needs (batch, steps, {len(self.thresholds)}, y, x) "
                f"probabilities, not {tuple(probability.shape)}."
            )
        observations = self.arrays(chances[:, :, 0], observed)[1]
        for leads, fields in zip(chances, observations, strict=True):
            self.add([self._measure_all(*pair) for pair in zip(leads, fields, strict=True)])

    def _measure_all(self, chances: Array, observed: Array) -> list[Any]:
        valid = np.isfinite(observed)
        seen = observed[valid]
        return [
            self.measure(np.nan_to_num(chance[valid], copy=False), seen >= threshold)
            for chance, threshold in zip(chances, self.thresholds, strict=True)
        ]

    def score(self, case: Case) -> None:
        """Where a model gives no probability, its rate says 0 or 1."""
        chances = [
            case.probability[:, :, case.thresholds.index(threshold)]
            if case.probability is not None and threshold in case.thresholds
            else (case.forecast >= threshold).float()
            for threshold in self.thresholds
        ]
        self.update(torch.stack(chances, dim=2), case.observed)


class Brier(ProbabilityMetric):
    """The mean squared error of the probability; `compute()` gives (steps, thresholds)."""

    name = "brier"
    higher_is_better = False

    def __init__(self, thresholds: Sequence[float] = THRESHOLDS, steps: int = 12) -> None:
        super().__init__(thresholds, steps, [2])

    def measure(self, forecast: Array, observed: Array) -> Any:
        return np.square(forecast - observed).sum(dtype=np.float64), observed.size

    def compute(self) -> Tensor:
        return ratio(*self.sums.unbind(dim=-1))


class Reliability(ProbabilityMetric):
    """`compute()` gives (steps, thresholds, bins, 3).

    Per bin of probability: the mean probability, the observed frequency and the number of cells.
    """

    def __init__(
        self, thresholds: Sequence[float] = THRESHOLDS, steps: int = 12, *, bins: int = 10
    ) -> None:
        require_count("bins", bins)
        super().__init__(thresholds, steps, [bins, 3], bins)
        self.bins = bins

    def measure(self, forecast: Array, observed: Array) -> Any:
        bins = (forecast * self.bins).astype(np.intp).clip(0, self.bins - 1)
        return np.transpose([np.bincount(bins, w, self.bins) for w in (forecast, observed, None)])

    def compute(self) -> Tensor:
        cells = self.sums[..., 2:]
        return torch.cat([ratio(self.sums[..., :2], cells), cells], dim=-1)

    def table(self) -> pd.DataFrame:
        labels = [f"{k / self.bins:.2g} to {(k + 1) / self.bins:.2g}" for k in range(self.bins)]
        named = zip(("forecast", "observed", "cells"), self.compute().unbind(dim=-1), strict=True)
        axes = {**self.axes(), "group": labels}
        return pd.concat([tabulate(f"reliability_{name}", values, axes) for name, values in named])
