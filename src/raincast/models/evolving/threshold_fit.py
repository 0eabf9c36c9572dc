"""Fit the probability thresholds that turn a distribution into a deterministic forecast."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from raincast.machine.progress import with_progress
from raincast.models.evolving.deterministic import KNOTS, floored, rate_from_margins

# The thresholds' log-odds are given at these leads, and are linear in log lead between them.
# Heavy rain needs its lowest thresholds near 20 min, while it is unlikely but can still be placed.
FITTED_LEADS_MIN = (5.0, 20.0, 60.0, 120.0)
LEADS_MIN = (5.0, 60.0, 120.0)  # of a table with fewer rows
FIRST_HOUR_MIN = 60
FITTED_KNOTS = (0.125, 1.0, 5.0, 15.0, 30.0, 50.0, 100.0)  # mm/h
MIN_LOGIT = -3.4  # no threshold goes lower, so dry cells with lower log-odds need not be kept
# From 1 mm/h on, the first hour's thresholds are at most 35%, and only their floors raise them
# further. Small showers, of which no cell is ever likely, would otherwise vanish.
MAX_LOGIT = -0.6
FIRST_FLOOR = 0.6  # where the fit starts them; near 0 or 1 they have no gradient

# The CSI is scored at these rates in mm/h.
USUAL_RATES, HEAVY_RATES = (0.125, 1, 5, 10, 15), (20, 30, 50)
# A CSI is the mean over lead times. Heavy rain is rare, so this fraction of its CSI is instead that
# of the pooled counts. Those alone would drop heavy rain as soon as it is hard to place.
POOLED_FRACTION = 0.7
# The weight of each CSI. With equal ones, ordinary rain would be traded for the MAE.
CSI_WEIGHTS = (3.0, 3.0, 3.0, 4.0, 2.0, 1.5, 3.0, 4.0)
# A rise of the MAE by 1% costs so many hundredths of one CSI, in the first hour and in the second.
# The part of the error that lies above the heaviest of `USUAL_RATES` has a further price, by its
# square, so that it restrains the forecast in large storms and hardly in rare showers.
MAE_WEIGHTS, TAIL_WEIGHT = (0.7, 1.4), 10.0
SMOOTHNESS_WEIGHT = 0.004  # keeps thresholds on which the data says little near their neighbours
SHARPNESS = 8.0  # of the smooth step that stands in for reaching a rate, so that it has a gradient

# The fit samples so many cells for each lead time, and takes a part of them in each update.
CELLS_PER_LEAD, PARTS, UPDATES = 20_000, 8, 160


def cutoffs_at(
    table: Sequence[Sequence[float]] | None, lead_min: float, knots: Sequence[float] = KNOTS
) -> Tensor:
    """Interpolate the thresholds' log-odds for each of the `knots` at one lead time.

    `table` is (`FITTED_LEADS_MIN` or `LEADS_MIN`, knots). If it leaves the last knot out, that
    takes the value of the one before. Without a table the result is 0, which gives the median.
    """
    if not table:
        return torch.zeros(len(knots))
    return _interpolated(torch.tensor([[*row, row[-1]][: len(knots)] for row in table]), lead_min)


def _interpolated(table: Tensor, lead_min: float) -> Tensor:
    leads_min = FITTED_LEADS_MIN if len(table) > len(LEADS_MIN) else LEADS_MIN[: len(table)]
    place = float(np.interp(math.log(lead_min), np.log(leads_min), range(len(table))))
    early, late = table[int(place)], table[math.ceil(place)]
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
        if informative.any():
            fields = torch.cat([log_odds, confidence, observed[None]])
            self.parts[lead_min].append(fields[:, informative])

    def thinned(self, *, late: bool) -> dict[float, Tensor]:
        """Sample the cells by lead time: of the first hour, or if `late` of the rest.

        Cells with heavy rain are drawn more often. A last row gives each cell's weight.
        """
        leads = [lead for lead in self.parts if (lead > FIRST_HOUR_MIN) == late]
        return {lead: _sampled(torch.cat(self.parts[lead], dim=1)) for lead in leads}


def _knots_of(count: int) -> tuple[float, ...]:
    return KNOTS if count == len(KNOTS) else FITTED_KNOTS


def _sampled(cells: Tensor) -> Tensor:
    knots = torch.tensor(_knots_of(len(cells) // 2))
    possible = (knots[:, None] * (cells[: len(knots)] > MIN_LOGIT)).amax(dim=0)
    importance = (1 + possible.maximum(cells[-1]).clamp(max=HEAVY_RATES[-1])).double() ** 0.7
    total = importance.cumsum(dim=0)
    random = torch.Generator().manual_seed(0)
    # One cell from each of equal strata, in random order.
    strata = torch.randperm(CELLS_PER_LEAD, generator=random)
    places = (strata + torch.rand(CELLS_PER_LEAD, generator=random).double()) / CELLS_PER_LEAD
    drawn = torch.searchsorted(total, places * total[-1])
    weight = total[-1] / CELLS_PER_LEAD / importance[drawn]
    return torch.cat([cells[:, drawn], weight.float()[None]])


def scores_of(table: Tensor, floors: Tensor, cells: dict[float, Tensor]) -> Tensor:
    """Return the summed error, each CSI, and the summed error in heavy rain. All are smooth."""
    count = len(floors)
    values = torch.stack(list(cells.values()), dim=1)
    log_odds, confidence, (observed, weight) = values.split(count)
    cutoffs = torch.stack([_interpolated(table, lead_min) for lead_min in cells], dim=1)
    margins = log_odds - floored(cutoffs[..., None], floors[:, None, None] * confidence)
    wet = (SHARPNESS * margins[0]).sigmoid()
    rate_if_wet = rate_from_margins(torch.cat([margins[:1].relu(), margins[1:]]), _knots_of(count))

    levels = torch.tensor([*USUAL_RATES, *HEAVY_RATES])[:, None, None]
    forecast_yes = torch.cat([wet[None], (SHARPNESS * (rate_if_wet / levels[1:]).log()).sigmoid()])
    observed_yes = observed >= levels
    hits = (weight * forecast_yes * observed_yes).sum(dim=2)
    either = (weight * (forecast_yes + observed_yes)).sum(dim=2) - hits + 1e-6
    averaged = (hits / either).mean(dim=1)
    pooled = hits.sum(dim=1) / either.sum(dim=1)
    usual = averaged[: len(USUAL_RATES)]
    heavy = averaged.lerp(pooled, POOLED_FRACTION)[len(USUAL_RATES) :]

    error = torch.lerp(observed, (rate_if_wet - observed).abs(), wet)
    tail_error = (
        rate_if_wet.clamp(min=USUAL_RATES[-1]) - observed.clamp(min=USUAL_RATES[-1])
    ).abs()
    return torch.cat(
        [(weight * error).sum()[None], usual, heavy, (weight * tail_error).sum()[None]]
    )


@torch.enable_grad()
def best_thresholds(sources: Sequence[Samples]) -> dict[str, Any]:
    """Raise the CSIs of each hour in each source, at a price for the MAE, by gradient ascent.

    Returns:
        The table of `cutoffs_at` as "field", and the "floors" and "knots" of `deterministic_field`.
        Nothing if the sources hold no rain.
    """
    hours = [
        (cells, mae_weight)
        for source in sources
        for late, mae_weight in zip((False, True), MAE_WEIGHTS, strict=True)
        if (cells := source.thinned(late=late))
    ]
    if not hours:
        return {}
    knots = _knots_of(len(next(iter(hours[0][0].values()))) // 2 - 1)
    table = torch.zeros(len(FITTED_LEADS_MIN), len(knots))
    first_hour_rows = FITTED_LEADS_MIN.index(FIRST_HOUR_MIN) + 1
    errors_of_median = [scores_of(table, table[0], cells)[0] / PARTS for cells, _ in hours]

    table.fill_(MAX_LOGIT).requires_grad_()
    floors = torch.full((len(knots),), FIRST_FLOOR, requires_grad=True)
    optimizer = torch.optim.Adam([{"params": table, "lr": 0.1}, {"params": floors, "lr": 0.025}])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, UPDATES)
    for update in with_progress(range(UPDATES), "Fitting the probability thresholds", UPDATES):
        optimizer.zero_grad()
        for (cells, mae_weight), usual_error in zip(hours, errors_of_median, strict=True):
            part = {lead: x.chunk(PARTS, dim=1)[update % PARTS] for lead, x in cells.items()}
            scores = scores_of(table, floors, part)
            error, tail_error = scores[[0, -1]] / (usual_error + 1e-9)
            price = mae_weight * error + TAIL_WEIGHT * tail_error**2
            (price - scores[1:-1] @ torch.tensor(CSI_WEIGHTS)).backward()
        bends = table.diff(dim=0).square().sum() + table.diff(dim=1).square().sum()
        (SMOOTHNESS_WEIGHT * bends).backward()
        optimizer.step()
        schedule.step()
        with torch.no_grad():
            table.clamp_(min=MIN_LOGIT)
            table[:first_hour_rows, 1:].clamp_(max=MAX_LOGIT)
            floors.clamp_(min=0)
    rounded = [x.detach().double().round(decimals=2).tolist() for x in (table, floors)]
    return {"field": rounded[0], "floors": rounded[1], "knots": list(knots)}
