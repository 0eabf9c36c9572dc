"""What the HTML viewer shows of each place: its state, its plume and its rain against its rules."""

import base64
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from raincast.places.rules import colour_of
from raincast.places.series import Series
from raincast.places.states import NOT_WARNED, UNKNOWN, State, Warnings
from raincast.radar.frame import RATE

# Charts are most of a page's size. With more places than this, they have few times and no members.
FEW_PLACES, FEW_TIMES, SHOWN_MEMBERS = 100, 13, 20
TOPS_MM = np.outer(10.0 ** np.arange(7), [1, 2, 3, 5]).ravel()
NAMED_COLOURS = {
    "green": "#7cc576",
    "yellow": "#ffe14d",
    "amber": "#ffb02e",
    "orange": "#ff9233",
    "red": "#f0524a",
    "violet": "#c47ae0",
    "purple": "#c47ae0",
}
RISING_COLOURS = ("yellow", "orange", "red", "violet")
RULE = ["level", "rule_mm", "rule_minutes", "rule_chance"]
Card = dict[str, Any]


def level_colours(levels: Sequence[str]) -> dict[str, str]:
    """Give each level the colour with which its name starts, or one that rises with its rank."""
    return {
        level: NAMED_COLOURS[colour_of(level) or RISING_COLOURS[min(rank, 3)]]
        for rank, level in enumerate(levels)
    }


def place_cards(
    series: Sequence[Series], nowcast: xr.Dataset, warnings: Warnings | None
) -> tuple[list[Card], list[Any]]:
    """Describe each place, with the most at risk first, and list the rules that the cards number.

    A card's "details" are what desk.js draws when the place is chosen.
    """
    is_few = sum(len(each.places.names) for each in series) <= FEW_PLACES
    cards = [card for each in series for card in _cards(each, nowcast, is_few)]
    rules = _add_rules(cards, warnings, is_few) if warnings else []
    return sorted(cards, key=lambda card: (-card["rank"], -card["risk"], card["order"])), rules


def _cards(series: Series, nowcast: xr.Dataset, is_few: bool) -> Iterator[Card]:
    places = series.places
    totals = series.rates(nowcast).cumsum(axis=0) * nowcast.attrs["step_min"] / 60
    totals = np.pad(totals, ((1, 0), (0, 0), (0, 0)))
    band = np.quantile(totals, (0.1, 0.5, 0.9), axis=1)
    members = totals.swapaxes(0, 1)[: SHOWN_MEMBERS if series.leads and is_few else 0]
    charts = _charts(np.concatenate([band, members]), 0, is_few)
    covered = places.covered(nowcast[RATE].values[0])
    for number, (name, rings) in enumerate(zip(places.names, places.outlines, strict=True)):
        details: Card = {"rules": [], "covered": round(covered[number], 3)}
        card: Card = {"name": name, "kind": places.kind, "details": details, "order": (1,)}
        card |= {"rank": 0, "risk": 0, "state": State(NOT_WARNED), "coming": band[1, -1, number]}
        card["outline"] = "".join(f"M{_points(ring)}z" for ring in rings)
        card["size"] = max((np.ptp(ring, axis=0).prod() for ring in rings), default=0)
        if np.isfinite(totals[..., number]).all():
            last = totals[-1, :, number].round(5)
            chances = [[depth, (last >= depth).mean()] for depth in sorted(series.totals)]
            details |= {"chances": chances, "chart": charts[number]}
            details["totals"] = band[:, -1, number].round(3).tolist()
            card["order"] = (0, *(-chance for _, chance in reversed(chances)), -card["coming"])
        yield card


def _add_rules(cards: list[Card], warnings: Warnings, is_few: bool) -> list[Any]:
    """Give each card its state, and a chart of the rain in each rule's window."""
    (outlook, board, table), rules = warnings, warnings.outlook.rules
    fallen = rules.totals(outlook.fallen.rain.known, 0 * outlook.future.known[:, :1])
    lines = np.concatenate([np.quantile(outlook.totals, (0.1, 0.5, 0.9), axis=1), [fallen[:, 0]]])
    charts = _charts(lines, 1.05 * table["rule_mm"].to_numpy(), is_few)
    numbers, distinct = pd.MultiIndex.from_frame(table[RULE]).factorize()
    ahead_min = (table["expected"] - table["issued"]).dt.total_seconds() / 60
    for pair, row in enumerate(table.assign(ahead_min=ahead_min).itertuples()):
        card, state = cards[rules.place_numbers[pair]], board.states[row.kind, row.place]
        values = (row.chance, np.round(row.fallen_mm, 1), row.gap_min, row.ahead_min)
        details = [int(numbers[pair]), int(row.held), *map(_plain, values), *charts[pair]]
        card["details"]["rules"].append(details)
        # The table shows the rule that gives a place its state.
        is_unknown = np.isnan(row.chance)
        fit = (row.level == state.level, row.warned, is_unknown, np.nan_to_num(row.chance))
        if "shown" not in card or fit > card["fit"]:
            rank = (
                rules.levels.index(state.level) + 1
                if state.level
                else 0.5 * (state.name == UNKNOWN)
            )
            card |= {"shown": row, "fit": fit, "state": state, "rank": rank, "risk": fit[-1]}
    return list(map(list, distinct))


def _charts(lines: Any, least_top: Any, is_few: bool) -> list[tuple[Any, str]]:
    """Return the top in mm of each chart of `lines` (lines, times, charts), and a byte a point."""
    lines, count = np.nan_to_num(lines), lines.shape[1]
    tops = TOPS_MM[TOPS_MM[:-1].searchsorted(np.maximum(lines.max(axis=(0, 1)), least_top))]
    if not is_few and count > FEW_TIMES:  # the highest of each span, so that no peak is lost
        lines = np.maximum.reduceat(lines, np.arange(FEW_TIMES) * count // FEW_TIMES, axis=1)
    codes = np.moveaxis((255 * lines / tops).round().astype(np.uint8), -1, 0)
    return [
        (int(top), base64.b64encode(x.tobytes()).decode())
        for top, x in zip(tops, codes, strict=True)
    ]


def _plain(number: Any) -> float | None:
    """Return a `number` as JSON holds it most briefly."""
    return None if np.isnan(number) else int(number) if number % 1 == 0 else float(number)


def _points(points: Any) -> str:
    return " ".join(f"{x:g},{y:g}" for x, y in points.round(1).tolist())
