"""Scores from the contingency table of `rate >= threshold`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from raincast import formulas
from raincast.errors import require_count, require_thresholds
from raincast.metrics.base import THRESHOLDS, Array, LeadMetric, ratio, tabulate
from raincast.radar.units import as_rates


def contingency(forecast: Array, observed: Array, thresholds: Sequence[float]) -> Array:
    """Count hits, misses, false alarms and correct negatives, as (thresholds, 4)."""
    valid = np.isfinite(observed)
    cells = np.count_nonzero(valid)
    # Most cells reach no threshold, and are correct negatives for all.
    lowest = min(thresholds, default=0)
    wet = valid & ((forecast >= lowest) | (observed >= lowest))
    forecast, observed = forecast[wet], observed[wet]
    counts = []
    for threshold in thresholds:
        forecast_yes, observed_yes = forecast >= threshold, observed >= threshold
        hits = np.count_nonzero(forecast_yes & observed_yes)
        misses, false_alarms = (
            np.count_nonzero(observed_yes) - hits,
            np.count_nonzero(forecast_yes) - hits,
        )
        counts.append((hits, misses, false_alarms, cells - hits - misses - false_alarms))
    return np.array(counts)


def _block_maxima(forecast: Tensor, observed: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """Take each block's maximum over its observed cells. A block with none has no observation."""
    rows, columns = (size // side for size in observed.shape[1:])
    pair = torch.stack([forecast.nan_to_num(), observed]).masked_fill(observed.isnan(), -1)
    pair = pair[..., : rows * side, : columns * side].reshape(
        2, len(observed), rows, side, columns, side
    )
    forecast, observed = pair.amax(dim=(3, 5))
    return forecast, observed.masked_fill(observed < 0, torch.nan)


class ThresholdMetric(LeadMetric):
    """The base of a score for each of several `thresholds` in mm/h."""

    needs_rate = False

    def __init__(
        self, thresholds: Sequence[float], steps: int, shape: Sequence[int], *settings: object
    ) -> None:
        thresholds = require_thresholds("thresholds", as_rates(thresholds))
        super().__init__(steps, [len(thresholds), *shape], thresholds, *settings)
        self.thresholds = thresholds

    def axes(self) -> dict[str, Sequence[Any]]:
        return {**super().axes(), "threshold": self.thresholds}


class Contingency(ThresholdMetric):
    """The base of a score of the contingency table. `compute()` gives (steps, thresholds).

    Args:
        thresholds: Rain rates in mm/h, or reflectivities as in "35dBZ" (Z = 200 R^1.6). A rate
            that equals a threshold reaches it.
        steps: Number of lead times.
        pool: Score the maxima of square blocks of this side, in place of single cells. Blocks that
            the grid's edge cuts are left out.
        summaries: In scores.csv, also give the mean over the thresholds (as in "csi_m"), and each
            score of one table of all lead times (as in "csi_all_leads").
    """

    def __init__(
        self,
        thresholds: Sequence[float] = THRESHOLDS,
        steps: int = 12,
        *,
        pool: int = 1,
        summaries: bool = False,
    ) -> None:
        require_count("pool", pool)
        super().__init__(thresholds, steps, [4], pool)
        self.pool, self.summaries = pool, summaries
        if pool > 1:
            self.name = f"{self.name}_pool{pool}"

    def measure(self, forecast: Array, observed: Array) -> Any:
        if self.pool > 1:
            pair = (torch.tensor(field.copy())[None] for field in (forecast, observed))
            return self.measure_tensors(*pair)[0]
        return contingency(forecast, observed, self.thresholds)

    def measure_tensors(self, forecast: Tensor, observed: Tensor) -> Tensor:
        if self.pool > 1:
            forecast, observed = _block_maxima(forecast, observed, self.pool)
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

    def fractions(self) -> Tensor | None:
        if type(self).formula in ("ets", "hss"):  # whose terms are no sums over the cases
            return self.sums
        return torch.stack(self.fraction(*self.sums.unbind(dim=-1)), dim=-1)

    def over_all_leads(self) -> Tensor:
        """Return the score of one contingency table of all lead times, as (thresholds,).

        Some papers report this, and others the mean of `compute()` over the lead times.
        """
        with self.sync_context():
            return ratio(*self.fraction(*self.sums.sum(dim=0).unbind(dim=-1)))

    def table(self) -> pd.DataFrame:
        if not self.summaries:
            return super().table()
        pooled, leads = self.over_all_leads(), {"lead": self.axes()["lead"]}
        summaries = [
            tabulate(f"{self.name}_m", self.compute().nanmean(dim=1), leads),
            tabulate(f"{self.name}_all_leads", pooled, {"threshold": self.thresholds}),
            tabulate(f"{self.name}_m_all_leads", pooled.nanmean(), {"lead": [np.nan]}),
        ]
        return pd.concat([super().table(), *summaries])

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
    formula = "ratio"
    higher_is_better = True

    @staticmethod
    def fraction(hits: Tensor, misses: Tensor, false: Tensor, dry: Tensor) -> tuple[Tensor, Tensor]:
        return hits, hits + misses + false


class POD(Contingency):
    """The probability of detection: hits / (hits + misses). 1 is perfect."""

    name = "pod"
    formula = "ratio"
    higher_is_better = True

    @staticmethod
    def fraction(hits: Tensor, misses: Tensor, false: Tensor, dry: Tensor) -> tuple[Tensor, Tensor]:
        return hits, hits + misses


class FAR(Contingency):
    """The false alarm ratio: false alarms / (hits + false alarms). 0 is perfect."""

    name = "far"
    formula = "ratio"
    higher_is_better = False

    @staticmethod
    def fraction(hits: Tensor, misses: Tensor, false: Tensor, dry: Tensor) -> tuple[Tensor, Tensor]:
        return false, hits + false


class FrequencyBias(Contingency):
    """The frequency bias: forecast over observed exceedances. 1 is unbiased."""

    name = "frequency_bias"
    formula = "ratio"

    @staticmethod
    def fraction(hits: Tensor, misses: Tensor, false: Tensor, dry: Tensor) -> tuple[Tensor, Tensor]:
        return hits + false, hits + misses


class ETS(Contingency):
    """The equitable threat score: the CSI without the hits that chance gives (Schaefer, 1990)."""

    name = formula = "ets"
    higher_is_better = True
    fraction = staticmethod(formulas.ets)


class HSS(Contingency):
    """The Heidke skill score: the fraction correct beyond chance (Heidke, 1926). 1 is perfect."""

    name = formula = "hss"
    higher_is_better = True
    fraction = staticmethod(formulas.hss)
