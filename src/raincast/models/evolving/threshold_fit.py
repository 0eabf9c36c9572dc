"""Fit the cut-offs with which `Evolving` makes one field of its distributions."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from raincast.metrics.base import THRESHOLDS
from raincast.models.calibration import merit
from raincast.networks.deterministic import KNOTS, rate_from_margins

# The log-odds of a cut-off are given at these leads, and are linear in log lead between them.
LEADS_MIN = (5.0, 60.0, 120.0)
CELLS_PER_LEAD = 60_000
HOPELESS = -3.0


def cutoffs_at(table: Sequence[Sequence[float]] | None, lead_min: float) -> Tensor:
    """The log-odds for each knot, from (leads, knots but the last); with no table, the median's."""
    if not table:
        return torch.zeros(len(KNOTS))
    place = float(np.interp(math.log(lead_min), np.log(LEADS_MIN[: len(table)]), range(len(table))))
    early, late = (torch.tensor([*table[n], table[n][-1]]) for n in (int(place), math.ceil(place)))
    return early + (late - early) * (place % 1)


class Samples:
    """One source's cells that are or may be wet: their log-odds at each knot, and what came."""

    def __init__(self) -> None:
        self.parts: dict[float, list[Tensor]] = defaultdict(list)

    def add(self, lead_min: float, log_odds: Tensor, observed: Tensor) -> None:
        telling = observed.isfinite() & ((log_odds[0] > HOPELESS) | (observed > 0))
        self.parts[lead_min].append(torch.cat([log_odds, observed[None]])[:, telling])

    def thinned(self, *, late: bool) -> dict[float, Tensor]:
        """Of the first hour's leads, or of those after it."""
        leads = [lead for lead in self.parts if (lead > LEADS_MIN[1]) == late]
        joined = {lead: torch.cat(self.parts[lead], dim=1) for lead in leads}
        stride = 1 + max((x.shape[1] for x in joined.values()), default=0) // CELLS_PER_LEAD
        return {lead: cells[:, ::stride].contiguous() for lead, cells in joined.items()}


def scores_of(table: Sequence[Sequence[float]], cells: dict[float, Tensor]) -> Tensor:
    """The summed error, then the CSI at each of the benchmark's thresholds: means over leads."""
    rows, levels = [], torch.tensor(THRESHOLDS)[:, None]
    for lead_min, values in cells.items():
        rate, seen = (
            rate_from_margins(values[:-1] - cutoffs_at(table, lead_min)[:, None]),
            values[-1],
        )
        hits, either = ((x >= levels).sum(dim=1) for x in (rate.minimum(seen), rate.maximum(seen)))
        rows.append(torch.cat([(rate - seen).abs().sum()[None], hits / either.clamp(min=1)]))
    return torch.stack(rows).mean(dim=0)


def best_field_cutoffs(sources: Sequence[Samples]) -> list[list[float]]:
    """For the first hour, and then for the second if the sources reach into it."""
    table = _searched(torch.zeros(2, len(KNOTS) - 1), [s.thinned(late=False) for s in sources], 0)
    if late := [cells for source in sources if (cells := source.thinned(late=True))]:
        table = _searched(table[[0, 1, 1]], late, 2)
    return table.double().round(decimals=2).tolist()


def _searched(table: Tensor, sources: Sequence[dict[float, Tensor]], first_row: int) -> Tensor:
    """By a search along each cut-off in turn, for the most `merit` over the sources."""

    def merit_of(table: Tensor) -> float:
        return sum(float(merit(scores_of(table.tolist(), cells).numpy())) for cells in sources)

    best = merit_of(table)
    moves = torch.eye(table.numel()).reshape(-1, *table.shape)[first_row * table.shape[1] :]
    for size in (0.4, 0.2, 0.1):
        improved = True
        while improved:
            improved = False
            for move in (*(-size * moves), *(size * moves)):
                if (table + move).abs().max() < -HOPELESS and (
                    found := merit_of(table + move)
                ) > best:
                    table, best, improved = table + move, found, True
    return table
