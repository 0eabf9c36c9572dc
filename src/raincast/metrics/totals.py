"""Scores of an ensemble's accumulated rain, on which flood warnings rest."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from raincast.errors import ConfigError, require_count, require_thresholds
from raincast.metrics.base import ratio, tabulate
from raincast.metrics.ensemble import EnsembleMetric, crps_sums, pooled, rank_counts


class TotalMetric(EnsembleMetric):
    """The base of a score of the accumulated rain, averaged over square blocks.

    Implement `measure_totals` and `compute`. The sums are those of the first lead time, and stay 0
    if the time steps do not add up to the period.

    Args:
        steps: Number of lead times.
        shape: The shape of what `measure_totals` returns.
        window: The side of a block, in cells.
        minutes: The period, from forecast time.
        step_min: The time step of the fields.
        *settings: Whatever else distinguishes two such metrics.
    """

    def __init__(
        self,
        steps: int,
        shape: Sequence[int],
        window: int,
        minutes: float,
        step_min: float,
        *settings: object,
    ) -> None:
        require_count("window", window)
        super().__init__(steps, shape, window, minutes, step_min, *settings)
        self.window = window
        self.step_min = step_min
        self.last = minutes / step_min

    def update(self, members: Any, observed: Any) -> None:
        if not self.last.is_integer() or self.last > self.steps:
            return
        last, hours = int(self.last), self.step_min / 60
        for ensemble, observation in zip(*self.tensors(members, observed), strict=True):
            total: Any = sum(lead.nan_to_num() for lead in ensemble[:, :last].unbind(dim=1))
            fallen = observation[:last].sum(dim=0)
            sums = self.measure_totals(*pooled(total * hours, fallen * hours, self.window, "mean"))
            self.sums[0] += sums.to(self.sums.device)

    def measure_totals(self, members: Tensor, observed: Tensor) -> Tensor:
        """Return what the totals in mm, `members` (members, y, x) and `observed`, add to `sums`."""
        raise NotImplementedError

    def axes(self) -> dict[str, Sequence[Any]]:
        return {"lead": [self.last], "window": [self.window]}

    def table(self) -> pd.DataFrame:
        scores = self.compute().items()
        return pd.concat(tabulate(f"total_{name}", values, self.axes()) for name, values in scores)


class TotalCRPS(TotalMetric):
    """The CRPS of the accumulated rain in mm, averaged over square blocks.

    `compute()` gives "crps", "crps_fair" and "outside": the fraction of wet totals beyond the
    members' range, which is 2 / (members + 1) in a reliable ensemble. With a `tail`, it gives
    "tail_crps" too. All are NaN if the time steps do not add up to the period.

    Args:
        steps: Number of lead times.
        window: The side of a block, in cells.
        minutes: The period, from forecast time.
        step_min: The time step of the fields.
        tail: A depth in mm. The tail CRPS is the CRPS of the totals raised to at least this, which
            is the threshold-weighted CRPS of Gneiting and Ranjan (2011).
    """

    def __init__(
        self,
        steps: int = 12,
        *,
        window: int = 16,
        minutes: float = 60,
        step_min: float = 5,
        tail: float | None = None,
    ) -> None:
        super().__init__(steps, [6], window, minutes, step_min, tail)
        self.tail = None if tail is None else require_thresholds("tail", tail)[0]

    def measure_totals(self, members: Tensor, observed: Tensor) -> Tensor:
        ranks = rank_counts(members, observed)
        excesses = ((totals - (self.tail or 0)).clamp(min=0) for totals in (members, observed))
        further = [ranks[0] + ranks[-1], ranks.sum(), crps_sums(*excesses)[0]]
        return torch.cat([crps_sums(members, observed), torch.stack(further)])

    def compute(self) -> dict[str, Tensor]:
        plain, fair, count, outside, wet, tail = self.sums[0]
        scores = {"crps": (plain, count), "crps_fair": (fair, count), "outside": (outside, wet)}
        if self.tail is not None:
            scores["tail_crps"] = (tail, count)
        return {name: ratio(*sums) for name, sums in scores.items()}


class TotalWarnings(TotalMetric):
    """Scores the probability that the accumulated rain in square blocks reaches each threshold.

    The probability is the fraction of members. `compute()` gives "brier", the Brier score, and
    "warning_csi", the CSI of the blocks that are warned. Each is (thresholds,), and is NaN if the
    time steps do not add up to the period.

    Args:
        thresholds: Depths in mm.
        steps: Number of lead times.
        chance: A block is warned if the probability is at least this.
        window: The side of a block, in cells.
        minutes: The period, from forecast time.
        step_min: The time step of the fields.
    """

    def __init__(
        self,
        thresholds: Sequence[float] = (10, 20),
        steps: int = 12,
        *,
        chance: float = 0.3,
        window: int = 8,
        minutes: float = 60,
        step_min: float = 5,
    ) -> None:
        depths = require_thresholds("thresholds", thresholds)
        if not 0 < chance <= 1:
            raise ConfigError(f"The chance of a warning must be above 0 and at most 1: {chance}.")
        super().__init__(steps, [len(depths), 4], window, minutes, step_min, depths, chance)
        self.thresholds = depths
        self.chance = chance

    def measure_totals(self, members: Tensor, observed: Tensor) -> Tensor:
        valid = observed.isfinite()
        # Stored depths that add up to exactly a threshold must reach it.
        depths = observed.new_tensor(self.thresholds)[:, None] * (1 - 1e-6)
        happened = observed[valid] >= depths
        probability = (members[:, None, valid] >= depths).sum(dim=0).double() / len(members)
        warned = probability >= self.chance
        squared_error = (probability - happened.double()).square()
        parts = [squared_error, torch.ones_like(happened), warned & happened, warned | happened]
        return torch.stack([part.sum(dim=1, dtype=torch.float64) for part in parts], dim=1)

    def compute(self) -> dict[str, Tensor]:
        squared_error, count, hits, either = self.sums[0].unbind(dim=1)
        return {"brier": ratio(squared_error, count), "warning_csi": ratio(hits, either)}

    def axes(self) -> dict[str, Sequence[Any]]:
        return {**super().axes(), "threshold": self.thresholds}
