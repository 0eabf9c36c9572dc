"""Fit the probability thresholds that turn a distribution into a deterministic forecast."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from raincast.metrics.base import THRESHOLDS
from raincast.models.calibration import skill_objective
from raincast.networks.deterministic import KNOTS, rate_from_margins

# The thresholds' log-odds are given at these leads, and are linear in log lead between them.
LEADS_MIN = (5.0, 60.0, 120.0)
CELLS_PER_LEAD = 20_000  # the fit thins the validation data to about so many
# Radars differ in what a rate means at the ground. The first source is the reference, which counts
# so many times as much as all others together.
REFERENCE_WEIGHT = 2
# The MAE and the CSI at 0.125 and 1 mm/h. Heavier rain can no longer be placed in the second hour,
# and trying to would multiply its volume for a tiny CSI.
SECOND_HOUR_SCORES = 3
MIN_LOGIT = -3.0  # no threshold goes lower, so dry cells with lower log-odds need not be kept


def cutoffs_at(table: Sequence[Sequence[float]] | None, lead_min: float) -> Tensor:
    """Interpolate the thresholds' log-odds for each knot at one lead time.

    `table` is (`LEADS_MIN`, knots). If it leaves the last knot out, that takes the value of the one
    before. Without a table the result is 0, which gives the median.
    """
    if not table:
        return torch.zeros(len(KNOTS))
    place = float(np.interp(math.log(lead_min), np.log(LEADS_MIN[: len(table)]), range(len(table))))
    rows = (table[int(place)], table[math.ceil(place)])
    early, late = (torch.tensor([*row, row[-1]][: len(KNOTS)]) for row in rows)
    return early + (late - early) * (place % 1)


class Samples:
    """One source's possibly wet cells: their log-odds at each knot, and the observation."""

    def __init__(self) -> None:
        self.parts: dict[float, list[Tensor]] = defaultdict(list)

    def add(self, lead_min: float, log_odds: Tensor, observed: Tensor) -> None:
        """Keep the informative cells of one forecast at one lead time."""
        informative = observed.isfinite() & ((log_odds[0] > MIN_LOGIT) | (observed > 0))
        self.parts[lead_min].append(torch.cat([log_odds, observed[None]])[:, informative])

    def thinned(self, *, late: bool) -> dict[float, Tensor]:
        """Sample the cells by lead time: of the first hour, or if `late` of the rest."""
        leads = [lead for lead in self.parts if (lead > LEADS_MIN[1]) == late]
        joined = {lead: torch.cat(self.parts[lead], dim=1) for lead in leads}
        stride = 1 + max((x.shape[1] for x in joined.values()), default=0) // CELLS_PER_LEAD
        return {lead: cells[:, ::stride].contiguous() for lead, cells in joined.items()}


def scores_of(table: Sequence[Sequence[float]], cells: dict[float, Tensor]) -> Tensor:
    """Return the summed error and the CSI at each benchmark threshold, averaged over lead times."""
    rows, levels = [], torch.tensor(THRESHOLDS)[:, None]
    for lead_min, values in cells.items():
        rate, observed = (
            rate_from_margins(values[:-1] - cutoffs_at(table, lead_min)[:, None]),
            values[-1],
        )
        hits, either = (
            (x >= levels).sum(dim=1) for x in (rate.minimum(observed), rate.maximum(observed))
        )
        rows.append(torch.cat([(rate - observed).abs().sum()[None], hits / either.clamp(min=1)]))
    return torch.stack(rows).mean(dim=0)


def best_field_cutoffs(sources: Sequence[Samples]) -> list[list[float]]:
    """Fit the table for the first hour, and then for the second if the sources reach into it."""
    weights = [max(REFERENCE_WEIGHT * (len(sources) - 1), 1), *[1] * (len(sources) - 1)]
    weighted = list(zip(sources, weights, strict=True))
    early = [(source.thinned(late=False), weight) for source, weight in weighted]
    late = [(cells, weight) for source, weight in weighted if (cells := source.thinned(late=True))]
    table = _searched(torch.zeros(2, len(KNOTS)), early, 0, 1 + len(THRESHOLDS))
    if late:
        table = _searched(torch.cat([table, 0 * table[:1]]), late, 2, SECOND_HOUR_SCORES)
    return table.double().round(decimals=2).tolist()


def _searched(
    table: Tensor, sources: Sequence[tuple[dict[float, Tensor], int]], first_row: int, counted: int
) -> Tensor:
    """Improve the table from `first_row` on, by a coordinate search with shrinking steps.

    Each source is its cells and its weight. Only the first `counted` of `scores_of` matter.
    """

    def objective_of(table: Tensor) -> float:
        return sum(
            weight * float(skill_objective(scores_of(table.tolist(), cells)[:counted].numpy()))
            for cells, weight in sources
        )

    best = objective_of(table)
    moves = torch.eye(table.numel()).reshape(-1, *table.shape)[first_row * table.shape[1] :]
    for size in (0.4, 0.2, 0.1):
        improved = True
        while improved:
            improved = False
            for move in (*(-size * moves), *(size * moves)):
                if (table + move).abs().max() < -MIN_LOGIT and (
                    found := objective_of(table + move)
                ) > best:
                    table, best, improved = table + move, found, True
    return table
