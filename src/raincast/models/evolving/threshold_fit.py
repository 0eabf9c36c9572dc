"""Fit the probability thresholds that turn a distribution into a deterministic forecast."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from raincast.metrics.base import THRESHOLDS
from raincast.models.calibration import skill_objective
from raincast.networks.deterministic import KNOTS, floored, rate_from_margins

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
# The search starts the floors here, since near 0 they have no effect. They move in smaller steps.
FIRST_FLOOR, FLOOR_STEP = 0.5, 0.5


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
    """One source's possibly wet cells: their log-odds, local confidence and observation."""

    def __init__(self) -> None:
        self.parts: dict[float, list[Tensor]] = defaultdict(list)

    def add(self, lead_min: float, log_odds: Tensor, confidence: Tensor, observed: Tensor) -> None:
        """Keep the informative cells of one forecast at one lead time.

        `log_odds` and `confidence` are (knots, y, x), and `observed` is (y, x).
        """
        informative = observed.isfinite() & ((log_odds[0] > MIN_LOGIT) | (observed > 0))
        fields = torch.cat([log_odds, confidence, observed[None]])
        self.parts[lead_min].append(fields[:, informative])

    def thinned(self, *, late: bool) -> dict[float, Tensor]:
        """Sample the cells by lead time: of the first hour, or if `late` of the rest."""
        leads = [lead for lead in self.parts if (lead > LEADS_MIN[1]) == late]
        joined = {lead: torch.cat(self.parts[lead], dim=1) for lead in leads}
        stride = 1 + max((x.shape[1] for x in joined.values()), default=0) // CELLS_PER_LEAD
        return {lead: cells[:, ::stride].contiguous() for lead, cells in joined.items()}


def scores_of(table: Tensor, floors: Tensor, cells: dict[float, Tensor]) -> Tensor:
    """Return the summed error and the CSI at each benchmark threshold, averaged over lead times."""
    rows, levels = [], torch.tensor(THRESHOLDS)[:, None]
    for lead_min, values in cells.items():
        log_odds, confidence, observed = values.split(len(KNOTS))
        cutoffs = cutoffs_at(table.tolist(), lead_min)[:, None]
        rate = rate_from_margins(log_odds - floored(cutoffs, floors[:, None] * confidence))
        hits, either = (
            (x >= levels).sum(dim=1) for x in (rate.minimum(observed), rate.maximum(observed))
        )
        rows.append(torch.cat([(rate - observed).abs().sum()[None], hits / either.clamp(min=1)]))
    return torch.stack(rows).mean(dim=0)


def best_thresholds(sources: Sequence[Samples]) -> dict[str, Any]:
    """Fit the first hour, and then the second if the sources reach into it.

    Returns:
        The table of `cutoffs_at` as "field", and the "floors" of `deterministic_field`.
    """
    weights = [max(REFERENCE_WEIGHT * (len(sources) - 1), 1), *[1] * (len(sources) - 1)]
    weighted = list(zip(sources, weights, strict=True))
    early = [(source.thinned(late=False), weight) for source, weight in weighted]
    late = [(cells, weight) for source, weight in weighted if (cells := source.thinned(late=True))]
    start = torch.cat([torch.full((1, len(KNOTS)), FIRST_FLOOR), torch.zeros(2, len(KNOTS))])
    rows = _searched(start, early, 0, 1 + len(THRESHOLDS))
    if late:
        rows = _searched(torch.cat([rows, start[-1:]]), late, len(rows), SECOND_HOUR_SCORES)
    floors, *table = rows.double().round(decimals=2).tolist()
    return {"field": table, "floors": floors}


def _searched(
    rows: Tensor, sources: Sequence[tuple[dict[float, Tensor], int]], first_row: int, counted: int
) -> Tensor:
    """Improve `rows` from `first_row` on, by a coordinate search with shrinking steps.

    The rows are the floors, and then the table. Each source is its cells and its weight. Only the
    first `counted` of `scores_of` matter.
    """

    def objective_of(rows: Tensor) -> float:
        if rows.abs().max() >= -MIN_LOGIT:
            return -math.inf
        return sum(
            weight * float(skill_objective(scores_of(rows[1:], rows[0], cells)[:counted].numpy()))
            for cells, weight in sources
        )

    best = objective_of(rows)
    moves = torch.eye(rows.numel()).reshape(-1, *rows.shape)[first_row * rows.shape[1] :]
    moves[:, 0] *= FLOOR_STEP
    for size in (0.4, 0.2, 0.1):
        improved = True
        while improved:
            improved = False
            for move in (*(-size * moves), *(size * moves)):
                if (found := objective_of(rows + move)) > best:
                    rows, best, improved = rows + move, found, True
    return rows
