"""The one state of each place, from which the table, the status, the changes and the page come."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from raincast.places.outlook import Outlook
from raincast.places.rules import PlacedRules

Key = tuple[str, str]  # a place's kind and name
WARNED, NOT_WARNED, UNKNOWN = "warned", "not warned", "unknown"
USUAL_FOR = np.timedelta64(24, "h")  # the best cover of so long is a place's usual one


class State(NamedTuple):
    """The state of a place.

    Attributes:
        name: WARNED, NOT_WARNED or UNKNOWN.
        level: Its highest open level, or None.
        chance: The highest chance among that level's rules, or None if none is known.
        is_held: Whether that level is open from an earlier nowcast, and not met now.
    """

    name: str
    level: str | None = None
    chance: float | None = None
    is_held: bool = False


@dataclass(frozen=True)
class Board:
    """The warnings after one issue time, and what the next one must know.

    Attributes:
        issued: That time, or None before the first.
        open: For each warned place and open level, the minutes for which the level has been known
            not to be met, or None.
        covers: For each area, its usual cover and when that was last seen.
        states: The state of each place that has rules.
    """

    issued: np.datetime64 | None = None
    open: dict[Key, dict[str, float | None]] = field(default_factory=dict)
    covers: dict[str, tuple[float, np.datetime64]] = field(default_factory=dict)
    states: dict[Key, State] = field(default_factory=dict)

    def usual_cover(self, rules: PlacedRules, issued: np.datetime64) -> Any:
        """Return the best cover that each place has had of late, or 0."""
        recent = {name: x for name, (x, seen) in self.covers.items() if issued - seen <= USUAL_FOR}
        return np.array([recent.get(name, 0) if kind == "area" else 0 for kind, name in rules.keys])

    def after(self, outlook: Outlook, issued: np.datetime64, hold_min: float) -> "Board":
        """Open the levels that the `outlook` meets, and lift those not met for `hold_min`."""
        rules, fallen = outlook.rules, outlook.fallen
        chances: dict[int, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        met = defaultdict(set)
        columns = (rules.place_numbers, rules.pairs["level"], outlook.chances)
        for number, level, chance, is_met in zip(
            *columns, rules.warned(outlook.chances), strict=True
        ):
            chances[number][level].append(chance)
            if is_met:
                met[number].add(level)
        board = Board(issued, covers=self._covers(outlook, issued))
        for number, by_level in chances.items():
            key = rules.keys[number]
            unknown = [level for level, each in by_level.items() if np.isnan(sum(each))]
            # Time without an observed frame does not count, nor does a nowcast that is made again.
            is_observed = not fallen.is_gap[-1, number]
            elapsed = rules.step_min if is_observed and issued != self.issued else 0
            before = {x: self.open[key][x] for x in by_level if x in self.open.get(key, ())}
            levels: dict[str, float | None] = dict.fromkeys(met[number])
            for level in before.keys() - met[number]:
                clear_min = 0 if (earlier := before[level]) is None else earlier + elapsed
                if level in unknown:
                    levels[level] = None
                elif clear_min < hold_min or not is_observed:
                    levels[level] = clear_min
            if before and unknown and not levels:
                levels[_instead_of_all_clear(list(before)[-1], unknown, rules.levels)] = None
            if levels:
                top = max(levels, key=rules.levels.index)
                known = [round(float(x), 4) for x in by_level[top] if not np.isnan(x)]
                board.open[key] = levels
                state = State(WARNED, top, max(known, default=None), top not in met[number])
            else:
                state = State(UNKNOWN if unknown else NOT_WARNED)
            board.states[key] = state
        return board

    def _covers(self, outlook: Outlook, issued: np.datetime64) -> dict[str, Any]:
        usual, best = self.usual_cover(outlook.rules, issued), outlook.fallen.best_cover
        return {
            name: (float(now), issued) if now >= before else self.covers[name]
            for (kind, name), before, now in zip(outlook.rules.keys, usual, best, strict=True)
            if kind == "area"
        }

    def marked(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add the held levels and each place's state to an outlook's `table`."""
        keys = list(zip(table["kind"], table["place"], strict=True))
        is_open = [x in self.open.get(key, ()) for key, x in zip(keys, table["level"], strict=True)]
        is_met = table.groupby(["kind", "place", "level"])["warned"].transform("any")
        held = ~is_met & np.array(is_open)
        return table.assign(
            warned=table["warned"] | held,
            held=held,
            state=[self.states[key].name for key in keys],
            place_level=[self.states[key].level for key in keys],
        )

    def as_json(self) -> dict[str, Any]:
        """Return all that a later watch needs, as plain values."""
        return {
            "issued": None if self.issued is None else str(self.issued),
            "open": [[*key, levels] for key, levels in self.open.items()],
            "covers": {name: [cover, str(seen)] for name, (cover, seen) in self.covers.items()},
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Board":
        """Restore what `as_json` gave."""
        return cls(
            stored["issued"] and np.datetime64(stored["issued"], "s"),
            {(kind, name): levels for kind, name, levels in stored["open"]},
            {name: (x, np.datetime64(seen, "s")) for name, (x, seen) in stored["covers"].items()},
        )


class Warnings(NamedTuple):
    """The warnings of one nowcast: its `outlook`, the `board` after it, and both as a `table`."""

    outlook: Outlook
    board: Board
    table: pd.DataFrame


def _instead_of_all_clear(lifted: str, unknown: list[str], ranked: list[str]) -> str:
    """Return the level that a place keeps while it is `unknown` whether others are met."""
    milder = [level for level in unknown if ranked.index(level) < ranked.index(lifted)]
    return milder[-1] if milder else lifted
