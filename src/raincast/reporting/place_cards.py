"""What the HTML viewer shows of each place: its level, its plume and its rain against its rules."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from raincast.places.rules import Outlook
from raincast.places.series import Series
from raincast.radar.frame import RATE

PLUME_WIDTH, PLUME_HEIGHT = 200, 80
SHOWN_LINES = 20
NAMED_COLOURS = {
    "green": "#7cc576",
    "yellow": "#ffe14d",
    "amber": "#ffb02e",
    "orange": "#ff9233",
    "red": "#f0524a",
    "violet": "#c47ae0",
    "purple": "#c47ae0",
}
RISING_COLOURS = [NAMED_COLOURS[name] for name in ("yellow", "orange", "red", "violet")]
Card = dict[str, Any]


def level_colours(levels: Sequence[str]) -> dict[str, str]:
    """Give each level the colour that it names, or else one that rises with its rank."""
    return {
        level: NAMED_COLOURS.get(level.casefold(), RISING_COLOURS[min(rank, 3)])
        for rank, level in enumerate(levels)
    }


def place_cards(
    series: Sequence[Series], nowcast: xr.Dataset, outlook: Outlook | None
) -> list[Card]:
    """Describe each place, with the most at risk first and those with no forecast last."""
    cards = [card for each in series for card in _cards(each, nowcast)]
    if outlook:
        _add_rules(cards, outlook)
    return sorted(cards, key=lambda card: (-card["rank"], -card["chance"], card["order"]))


def _cards(series: Series, nowcast: xr.Dataset) -> Iterator[Card]:
    places = series.places
    totals = series.rates(nowcast).cumsum(axis=0) * nowcast.attrs["step_min"] / 60
    covered = places.covered(nowcast[RATE].values[0])
    # The members' lines are most of the page's size.
    lines = SHOWN_LINES if series.leads and len(places.names) <= 100 else 0
    for number, name in enumerate(places.names):
        card: Card = {"name": name, "kind": places.kind, "covered": covered[number]}
        card |= {"order": (1,), "rank": 0, "chance": 0, "level": "", "rules": []}
        card["outline"] = "".join(f"M{_points(ring)}z" for ring in places.outlines[number])
        plume = np.pad(totals[..., number], ((1, 0), (0, 0)))
        if np.isfinite(plume).all():
            chances = {d: float((plume[-1].round(5) >= d).mean()) for d in sorted(series.totals)}
            card |= _plume(plume, plume.max(), lines) | {"chances": chances}
            card["order"] = (0, *(-c for c in reversed(chances.values())), -card["totals"][2])
        yield card


def _add_rules(cards: list[Card], outlook: Outlook) -> None:
    """Give each card its highest level, and a chart of the rain in each rule's window."""
    rules = outlook.rules
    totals = rules.totals(outlook.past, outlook.future)
    fallen = rules.totals(outlook.past, np.zeros_like(outlook.future[:, :1]))[:, 0]
    for pair, row in enumerate(outlook.table().to_dict("records")):
        card = cards[rules.place_numbers[pair]]
        chart = _plume(totals[..., pair], max(totals[..., pair].max(), 1.05 * row["rule_mm"]), 0)
        chart["fallen"] = _line(fallen[:, pair], chart["top"])
        chart["limit"] = round(PLUME_HEIGHT * (1 - row["rule_mm"] / chart["top"]), 1)
        card["rules"].append(row | chart)
        if row["warned"]:
            card |= {"level": row["level"], "rank": rules.levels.index(row["level"]) + 1}
        if row["warned"] or len(card["rules"]) == 1:
            card |= {"chance": np.nan_to_num(row["chance"]), "shown": row}


def _plume(members: Any, highest: float, lines: int) -> Card:
    """Draw `members` (times, members) as their median and band, and so many as `lines`."""
    low, middle, high = np.quantile(members, (0.1, 0.5, 0.9), axis=1)
    top = next(t for t in np.outer([1, 10, 100, 1e9], [1, 2, 3, 5]).flat if t >= highest)
    return {
        "totals": (low[-1], middle[-1], high[-1]),
        "top": top,
        "lines": [_line(member, top) for member in members.T[:lines]],
        "band": f"{_line(high, top)} {_line(low, top, backwards=True)}",
        "middle": _line(middle, top),
    }


def _line(totals: Any, top: float, *, backwards: bool = False) -> str:
    points = np.c_[np.linspace(0, PLUME_WIDTH, len(totals)), PLUME_HEIGHT * (1 - totals / top)]
    return _points(points[::-1] if backwards else points)


def _points(points: Any) -> str:
    return " ".join(f"{x:g},{y:g}" for x, y in points.round(1).tolist())
