"""Scores from the contingency table of `value >= threshold`. All give (steps, thresholds)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from raincast.errors import require_thresholds
from raincast.metrics.base import THRESHOLDS, Array, LeadMetric, ratio


def contingency(forecast: Array, observed: Array, thresholds: Sequence[float]) -> Array:
    """Hits, misses, false alarms and correct negatives, as (thresholds, 4)."""
    valid = np.isfinite(observed)
    cells = np.count_nonzero(valid)
    counts = []
    for threshold in thresholds:
        warned, seen = (forecast >= threshold) & valid, (observed >= threshold) & valid
        hits = np.count_nonzero(warned & seen)
        misses, false = np.count_nonzero(seen) - hits, np.count_nonzero(warned) - hits
        counts.append((hits, misses, false, cells - hits - misses - false))
    return np.array(counts)


class ThresholdMetric(LeadMetric):
    """A score for each of `thresholds`, in mm/h."""

    needs_rate = False

    def __init__(
        self, thresholds: Sequence[float], steps: int, shape: Sequence[int], *settings: object
    ) -> None:
        thresholds = require_thresholds("thresholds", thresholds)
        super().__init__(steps, [len(thresholds), *shape], thresholds, *settings)
        self.thresholds = thresholds

    def axes(self) -> dict[str, Sequence[Any]]:
        return {**super().axes(), "threshold": self.thresholds}


class Contingency(ThresholdMetric):
    def __init__(self, thresholds: Sequence[float] = THRESHOLDS, steps: int = 12) -> None:
        super().__init__(thresholds, steps, [4])

    def measure(self, forecast: Array, observed: Array) -> Any:
        return contingency(forecast, observed, self.thresholds)

    def measure_tensors(self, forecast: Tensor, observed: Tensor) -> Tensor:
        valid, counts = observed.isfinite(), []
        for threshold in self.thresholds:
            warned, seen = forecast >= threshold, observed >= threshold
            kinds = [warned & seen, ~warned & seen, warned & ~seen, ~warned & ~seen]
            counts.append((torch.stack(kinds, dim=1) & valid[:, None]).sum(dim=(2, 3)))
        return torch.stack(counts, dim=1)

    def compute(self) -> Tensor:
        return ratio(*self.fraction(*self.sums.unbind(dim=-1)))

    @staticmethod
    def fraction(hits: Tensor, misses: Tensor, false: Tensor, dry: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError


class CSI(Contingency):
    """The critical success index."""

    name = "csi"
    higher_is_better = True

    @staticmethod
    def fraction(hits: Tensor, misses: Tensor, false: Tensor, dry: Tensor) -> tuple[Tensor, Tensor]:
        return hits, hits + misses + false


class POD(Contingency):
    """The probability of detection."""

    name = "pod"
    higher_is_better = True

    @staticmethod
    def fraction(hits: Tensor, misses: Tensor, false: Tensor, dry: Tensor) -> tuple[Tensor, Tensor]:
        return hits, hits + misses


class FAR(Contingency):
    """The false alarm ratio."""

    name = "far"
    higher_is_better = False

    @staticmethod
    def fraction(hits: Tensor, misses: Tensor, false: Tensor, dry: Tensor) -> tuple[Tensor, Tensor]:
        return false, hits + false


class FrequencyBias(Contingency):
    """Forecast over observed exceedances."""

    name = "frequency_bias"

    @staticmethod
    def fraction(hits: Tensor, misses: Tensor, false: Tensor, dry: Tensor) -> tuple[Tensor, Tensor]:
        return hits + false, hits + misses


class ETS(Contingency):
    """The equitable threat score: CSI without the hits that chance would give."""

    name = "ets"
    higher_is_better = True

    @staticmethod
    def fraction(hits: Tensor, misses: Tensor, false: Tensor, dry: Tensor) -> tuple[Tensor, Tensor]:
        chance = ratio((hits + misses) * (hits + false), hits + misses + false + dry)
        return hits - chance, hits + misses + false - chance
