"""Scores from the contingency table of `rate >= threshold`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from raincast.errors import require_thresholds
from raincast.metrics.base import THRESHOLDS, Array, LeadMetric, ratio


def contingency(forecast: Array, observed: Array, thresholds: Sequence[float]) -> Array:
    """Count hits, misses, false alarms and correct negatives, as (thresholds, 4)."""
    valid = np.isfinite(observed)
    cells = np.count_nonzero(valid)
    counts = []
    for threshold in thresholds:
        forecast_yes, observed_yes = (
            (forecast >= threshold) & valid,
            (observed >= threshold) & valid,
        )
        hits = np.count_nonzero(forecast_yes & observed_yes)
        misses, false_alarms = (
            np.count_nonzero(observed_yes) - hits,
            np.count_nonzero(forecast_yes) - hits,
        )
        counts.append((hits, misses, false_alarms, cells - hits - misses - false_alarms))
    return np.array(counts)


class ThresholdMetric(LeadMetric):
    """The base of a score for each of several `thresholds` in mm/h."""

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
    """The base of a score of the contingency table. `compute()` gives (steps, thresholds).

    Args:
        thresholds: Rain rates in mm/h. A rate that equals a threshold reaches it.
        steps: Number of lead times.
    """

    def __init__(self, thresholds: Sequence[float] = THRESHOLDS, steps: int = 12) -> None:
        super().__init__(thresholds, steps, [4])

    def measure(self, forecast: Array, observed: Array) -> Any:
        return contingency(forecast, observed, self.thresholds)

    def measure_tensors(self, forecast: Tensor, observed: Tensor) -> Tensor:
        valid, counts = observed.isfinite(), []
        for threshold in self.thresholds:
            forecast_yes, observed_yes = forecast >= threshold, observed >= threshold
            kinds = [
                forecast_yes & observed_yes,
                ~forecast_yes & observed_yes,
                forecast_yes & ~observed_yes,
                ~forecast_yes & ~observed_yes,
            ]
            counts.append((torch.stack(kinds, dim=1) & valid[:, None]).sum(dim=(2, 3)))
        return torch.stack(counts, dim=1)

    def compute(self) -> Tensor:
        return ratio(*self.fraction(*self.sums.unbind(dim=-1)))

    @staticmethod
    def fraction(hits: Tensor, misses: Tensor, false: Tensor, dry: Tensor) -> tuple[Tensor, Tensor]:
        """Return the numerator and the denominator of the score.

        Args:
            hits: Cells in which the threshold was forecast and observed.
            misses: Cells in which it was observed, but not forecast.
            false: False alarms: cells in which it was forecast, but not observed.
            dry: Correct negatives: cells in which it was neither.
        """
        raise NotImplementedError


class CSI(Contingency):
    """The critical success index: hits / (hits + misses + false alarms). 1 is perfect.

    See Schaefer (1990). `compute()` gives (steps, thresholds).

    Examples:
        >>> import torch
        >>> csi = CSI(thresholds=[1], steps=1)
        >>> csi.update(torch.tensor([[[[2.0, 2, 0, 0]]]]), torch.tensor([[[[2.0, 0, 0, 0]]]]))
        >>> csi.compute().tolist()
        [[0.5]]
    """

    name = "csi"
    higher_is_better = True

    @staticmethod
    def fraction(hits: Tensor, misses: Tensor, false: Tensor, dry: Tensor) -> tuple[Tensor, Tensor]:
        return hits, hits + misses + false


class POD(Contingency):
    """The probability of detection: hits / (hits + misses). 1 is perfect."""

    name = "pod"
    higher_is_better = True

    @staticmethod
    def fraction(hits: Tensor, misses: Tensor, false: Tensor, dry: Tensor) -> tuple[Tensor, Tensor]:
        return hits, hits + misses


class FAR(Contingency):
    """The false alarm ratio: false alarms / (hits + false alarms). 0 is perfect."""

    name = "far"
    higher_is_better = False

    @staticmethod
    def fraction(hits: Tensor, misses: Tensor, false: Tensor, dry: Tensor) -> tuple[Tensor, Tensor]:
        return false, hits + false


class FrequencyBias(Contingency):
    """The frequency bias: forecast over observed exceedances. 1 is unbiased."""

    name = "frequency_bias"

    @staticmethod
    def fraction(hits: Tensor, misses: Tensor, false: Tensor, dry: Tensor) -> tuple[Tensor, Tensor]:
        return hits + false, hits + misses


class ETS(Contingency):
    """The equitable threat score: the CSI without the hits that chance gives (Schaefer, 1990)."""

    name = "ets"
    higher_is_better = True

    @staticmethod
    def fraction(hits: Tensor, misses: Tensor, false: Tensor, dry: Tensor) -> tuple[Tensor, Tensor]:
        chance = ratio((hits + misses) * (hits + false), hits + misses + false + dry)
        return hits - chance, hits + misses + false - chance
