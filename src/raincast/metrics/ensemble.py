"""Scores of ensembles. They run on the members' device, and take a single field as one member."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from raincast.errors import DataError, require_choice, require_count
from raincast.losses.crps import crps_parts
from raincast.metrics.base import Case, LeadMetric, ratio, tabulate, to_tensor
from raincast.radar.alignment import paired_members

# In mm/h or mm. Where the observation and all members are below it, a rank says nothing.
WET = 0.1


def squared_steps(fields: Tensor, valid: Tensor) -> Tensor:
    """Sum the squared differences of ln(rate + 0.1) between cells two apart, over (y, x)."""
    level = (fields + 0.1).log()
    down = (level[..., 2:, :] - level[..., :-2, :]) * (valid[..., 2:, :] & valid[..., :-2, :])
    across = (level[..., 2:] - level[..., :-2]) * (valid[..., 2:] & valid[..., :-2])
    return down.square().sum(dim=(-2, -1)) + across.square().sum(dim=(-2, -1))


def pooled(members: Tensor, observed: Tensor, window: int, pool: str) -> tuple[Tensor, Tensor]:
    """Pool whole blocks over their observed cells. A block that is under half observed is NaN."""
    if window == 1:
        return members, observed
    valid = observed.isfinite()
    rows, columns = (side // window for side in observed.shape)
    fields = torch.cat([members, observed[None], valid[None]]).where(valid, 0)
    blocks = fields[:, : rows * window, : columns * window]
    blocks = blocks.reshape(len(fields), rows, window, columns, window)
    counts = blocks[-1].sum(dim=(1, 3))
    values = blocks[:-1].amax(dim=(2, 4)) if pool == "max" else blocks[:-1].sum(dim=(2, 4)) / counts
    return values[:-1], values[-1].where(2 * counts >= window**2, torch.nan)


def crps_sums(members: Tensor, observed: Tensor) -> Tensor:
    """Return the sums of the plain and of the fair CRPS, and the number of values."""
    valid, count = observed.isfinite(), len(members)
    informative = valid & ((observed != 0) | (members != 0).any(dim=0))
    parts = crps_parts(members[:, informative], observed[informative])
    error, spread = (part.sum(dtype=torch.float64) for part in parts)
    return torch.stack([error - spread / count, error - spread / max(count - 1, 1), valid.sum()])


def rank_counts(members: Tensor, observed: Tensor) -> Tensor:
    """Count how often the observation has each rank. A tie is divided among its ranks."""
    wet = observed.isfinite() & ((observed >= WET) | (members >= WET).any(dim=0))
    members, observed = (x.where(x >= WET, 0) for x in (members[:, wet], observed[wet]))
    first, last = (members < observed).sum(dim=0), (members <= observed).sum(dim=0)
    weight = 1 / (last - first + 1).double()
    changes = weight.new_zeros(len(members) + 2)
    return changes.index_add(0, first, weight).index_add(0, last + 1, -weight).cumsum(dim=0)[:-1]


class EnsembleMetric(LeadMetric):
    """The base of a score of ensembles. Implement `measure_members` and `compute`."""

    def update(self, members: Any, observed: Any) -> None:
        """Add ensembles and their observations.

        DataArrays, as `ensemble` gives them, need no batch axis, and are aligned by their
        coordinates.

        Args:
            members: Rain rates in mm/h, as (batch, members, steps, y, x).
            observed: The observations as (batch, steps, y, x), with NaN for no data.
        """
        for ensemble, observation in zip(*self.tensors(members, observed), strict=True):
            leads = zip(ensemble.unbind(dim=1), observation, strict=True)
            self.add(torch.stack([self.measure_members(m.nan_to_num(), o) for m, o in leads]))

    def measure_members(self, members: Tensor, observed: Tensor) -> Tensor:
        """Return what `members` (members, y, x) and `observed` (y, x) add to `sums`."""
        raise NotImplementedError

    def score(self, case: Case) -> None:
        self.update(case.forecast if case.members is None else case.members, case.observed)

    def tensors(self, members: Any, observed: Any) -> tuple[Tensor, Tensor]:
        """Check and align `members` and `observed`, and return them as tensors on one device."""
        members, observed = map(to_tensor, paired_members(members, observed))
        members = members[:, None] if members.ndim == 4 else members
        shape = (*members.shape[:1], *members.shape[2:])
        if members.ndim != 5 or shape != observed.shape or shape[1] != self.steps:
            raise DataError(
                f"{type(self).__name__} needs (batch, members, {self.steps}, y, x) and (batch, "
                f"{self.steps}, y, x), not {tuple(members.shape)} and {tuple(observed.shape)}."
            )
        return members, observed.to(members.device)


class CRPS(EnsembleMetric):
    """The continuous ranked probability score in mm/h (Hersbach, 2000). 0 is perfect.

    `compute()` gives (steps,). For one member it is the mean absolute error.

    Args:
        steps: Number of lead times.
        fair: Estimate what infinitely many independent members would score (Ferro, 2014). The
            members of `pretrained` are not independent, which makes this 2.5% to 5% too low.
        window: Score square blocks of this side in cells, in place of single cells.
        pool: Score each block's "mean" or its "max".

    Examples:
        >>> import torch
        >>> crps = CRPS(steps=1)
        >>> crps.update(torch.tensor([0.0, 2.0]).view(1, 2, 1, 1, 1), torch.ones(1, 1, 1, 1))
        >>> crps.compute().tolist()
        [0.5]
    """

    higher_is_better = False

    def __init__(
        self, steps: int = 12, *, fair: bool = False, window: int = 1, pool: str = "mean"
    ) -> None:
        require_count("window", window)
        require_choice("pool", pool, ("mean", "max"))
        super().__init__(steps, [3], window, pool)
        self.fair, self.window, self.pool = fair, window, pool
        self.name = "crps" if window == 1 else f"crps_{pool}"

    def measure_members(self, members: Tensor, observed: Tensor) -> Tensor:
        return crps_sums(*pooled(members, observed, self.window, self.pool))

    def compute(self) -> Tensor:
        return ratio(self.sums[:, int(self.fair)], self.sums[:, 2])

    def case_columns(self) -> list[tuple[dict[str, Any], Tensor]]:
        name = f"{self.name}_fair" if self.fair else self.name
        label = {"metric": name, "threshold": float("nan"), "formula": "mean"}
        return [(label, self.sums[:, [int(self.fair), 2]])]

    def table(self) -> pd.DataFrame:
        """Return the plain and the fair form as rows of scores.csv."""
        with self.sync_context():
            values = ratio(self.sums[:, :2], self.sums[:, 2:])
        forms = zip((self.name, f"{self.name}_fair"), values.T, strict=True)
        table = pd.concat([tabulate(name, scores, self.axes()) for name, scores in forms])
        return table.assign(window=self.window) if self.window > 1 else table


class RankHistogram(EnsembleMetric):
    """The fraction of wet cells in which the observation has each rank (Hamill, 2001).

    `compute()` gives (steps, members + 1). Values under 0.1 mm/h count as equal, and a tie is
    divided among its ranks.

    Args:
        members: Number of members.
        steps: Number of lead times.
    """

    name = "rank"

    def __init__(self, members: int = 20, steps: int = 12) -> None:
        require_count("members", members)
        super().__init__(steps, [members + 1], members)
        self.members = members

    def score(self, case: Case) -> None:
        """Add a `case`, unless some of its members are missing."""
        if case.members is None or case.members.shape[1] >= self.members:
            super().score(case)

    def measure_members(self, members: Tensor, observed: Tensor) -> Tensor:
        if len(members) != self.members:
            raise DataError(f"This histogram is of {self.members} members, not of {len(members)}.")
        return rank_counts(members, observed)

    def compute(self) -> Tensor:
        return ratio(self.sums, self.sums.sum(dim=1, keepdim=True))

    def axes(self) -> dict[str, Sequence[Any]]:
        return {**super().axes(), "group": [str(rank) for rank in range(self.members + 1)]}


class SpreadError(EnsembleMetric):
    """The ensemble spread and the RMSE of the ensemble mean, in mm/h.

    `compute()` gives (steps, 2). The variance is scaled by (members + 1) / members, so that both
    are equal in a reliable ensemble of any size (Fortin et al., 2014).

    Args:
        steps: Number of lead times.
    """

    def __init__(self, steps: int = 12) -> None:
        super().__init__(steps, [3])

    def measure_members(self, members: Tensor, observed: Tensor) -> Tensor:
        valid, count, mean = observed.isfinite(), len(members), members.mean(dim=0)
        variance = (members - mean).square().mean(dim=0) * (count + 1) / max(count - 1, 1)
        parts = torch.stack([variance, (mean - observed).square(), valid]).where(valid, 0)
        return parts.sum(dim=(1, 2), dtype=torch.float64)

    def compute(self) -> Tensor:
        return ratio(self.sums[:, :2], self.sums[:, 2:]).sqrt()

    def table(self) -> pd.DataFrame:
        named = zip(("spread", "mean_rmse"), self.compute().T, strict=True)
        return pd.concat([tabulate(name, values, self.axes()) for name, values in named])


class Roughness(EnsembleMetric):
    """The members' small-scale variability, relative to the observed. 1 is realistic.

    It is the mean squared difference of ln(rate + 0.1) between cells two apart. `compute()` gives
    (steps,).

    Args:
        steps: Number of lead times.
    """

    name = "roughness"

    def __init__(self, steps: int = 12) -> None:
        super().__init__(steps, [2])

    def measure_members(self, members: Tensor, observed: Tensor) -> Tensor:
        valid = observed.isfinite()
        drawn, real = (squared_steps(x.where(valid, 0), valid) for x in (members, observed))
        return torch.stack([drawn.mean(), real])

    def compute(self) -> Tensor:
        return ratio(*self.sums.unbind(dim=-1))
