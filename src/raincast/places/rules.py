"""Warning rules: so many mm within a rolling window, at a place, with at least some chance."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from raincast.errors import ConfigError, DataError
from raincast.places.places import Places
from raincast.radar.units import Field
from raincast.tables.spreadsheets import cleaned, parse_number, read_text, table_rows

COLUMNS = ("level", "mm", "minutes", "chance", "place")
OTHER_NAMES = {"probability": "chance", "area": "place", "point": "place"}
# Levels with these names are ranked so. Any others are ranked as the table lists them.
COLOURS = ("green", "yellow", "amber", "orange", "red", "violet", "purple")
# A frame is a gap at a place if it covers less than this fraction of what the best one does.
LEAST_COVER = 0.9


@dataclass(frozen=True)
class Rule:
    """One row of a table of rules. With no `place`, it is the level's general rule."""

    level: str
    mm: float
    minutes: float
    chance: float
    place: str = ""


def read_rules(path: str | Path, encoding: str | None = None) -> list[Rule]:
    """Read a CSV table with the columns level, mm, minutes, chance and, optionally, place.

    Raises:
        DataError: A column is missing, a cell is no such number, or two rows contradict each other.
    """
    lines = io.StringIO(read_text(path, encoding), None)
    rules: dict[tuple[str, str], Rule] = {}
    spellings: dict[str, str] = {}
    for line, cells in table_rows(lines, COLUMNS, path, OTHER_NAMES, optional=["place"]):
        where = f"{path}, line {line}"
        level, *numbers, place = cells
        if not level:
            raise DataError(f"{where}: the rule has no level. Name one, such as yellow.")
        level = spellings.setdefault(level.casefold(), level)
        rule = Rule(level, *_numbers(numbers, where), place)
        if rules.setdefault((level, place), rule) != rule:
            raise DataError(
                f"{where}: {level} already has a rule for {place or 'all places'}. Give each "
                "window a level of its own, as in yellow-1h and yellow-3h."
            )
    if not rules:
        raise DataError(f"{path} lists no rules below its header.")
    return list(rules.values())


def _numbers(cells: list[str], where: str) -> tuple[float, float, float]:
    mm, minutes, chance = (parse_number(cell.removesuffix("%")) for cell in cells)
    if minutes % 1 != 0 and re.fullmatch(r"[1-9]\d?[,. ']\d{3}", cells[1]):  # as in 1,440
        minutes = float(re.sub(r"\D", "", cells[1]))
    if cells[2].endswith("%"):
        chance /= 100
    for name, value, cell in (("mm", mm, cells[0]), ("minutes", minutes, cells[1])):
        if not value > 0 or cell.endswith("%"):
            raise DataError(f"{where}: {name} must be a number above 0, not {cell!r}.")
    if not 0 < chance <= 1:
        raise DataError(
            f"{where}: chance must be above 0 and at most 1, as in 0.3 or 30%, not {cells[2]!r}."
        )
    return mm, minutes, chance


class PlacedRules:
    """The rule of each level at each place. Live warnings and their verification both use it.

    Rain is given as mean rates over the places in mm/h, with NaN for no data: the `past` as
    (`longest`, places) up to the issue time, and a `future` as (leads, members, places).

    Args:
        rules: What `read_rules` gave.
        places: The points, the areas or both.
        step_min: The time step.

    Attributes:
        pairs: A row for each place and level that has a rule, with the mildest level first. All
            results have this axis last.
        longest: The longest window, in time steps.
    """

    def __init__(self, rules: Sequence[Rule], places: Sequence[Places], step_min: float) -> None:
        self.places, self.step_min = places, step_min
        named = [(name, each.kind) for each in places for name in each.names]
        _require_fit(rules, {_plain(name) for name, _ in named}, step_min)
        self.levels = list(dict.fromkeys(rule.level for rule in rules))
        if all(level.casefold() in COLOURS for level in self.levels):
            self.levels.sort(key=lambda level: COLOURS.index(level.casefold()))
        by_place = {(rule.level, _plain(rule.place)): rule for rule in rules}
        rows = [
            (name, kind, level, rule.mm, rule.minutes, rule.chance, number)
            for number, (name, kind) in enumerate(named)
            for level in self.levels
            if (rule := by_place.get((level, _plain(name))) or by_place.get((level, "")))
        ]
        columns = ["place", "kind", "level", "rule_mm", "rule_minutes", "rule_chance", "number"]
        self.pairs = pd.DataFrame(rows, columns=columns)
        self.place_numbers = self.pairs.pop("number").to_numpy()
        self.windows = np.rint(self.pairs["rule_minutes"].to_numpy() / step_min).astype(int)
        self.longest = int(self.windows.max())

    def described(self) -> str:
        """Put the different rules into one phrase."""
        rules = self.pairs.drop(columns=["place", "kind"]).drop_duplicates().itertuples(index=False)
        return "; ".join("{} for {:g} mm in {:g} min at {:.0%}".format(*rule) for rule in rules)

    def means(self, fields: Field) -> Any:
        """Average `fields` (..., y, x) over each place."""
        return np.concatenate([each.means(fields) for each in self.places], axis=-1)

    def observed(self, frame: Field | None) -> Any:
        """Return a frame's mean rate and its cover, as (2, places). None is a lost frame."""
        if frame is None:
            count = sum(len(each.names) for each in self.places)
            return np.array([np.full(count, np.nan), np.zeros(count)])
        cover = np.concatenate([each.covered(frame) for each in self.places])
        return np.array([self.means(frame), cover])

    def totals(self, past: Any, future: Any) -> Any:
        """Return the mm in the windows that end at the issue time and at each lead time.

        The result is (1 + leads, members, pairs). What has no data adds nothing.
        """
        past = np.broadcast_to(past[:, None], (len(past), *future.shape[1:]))
        rates = np.nan_to_num(np.concatenate([0 * past[:1], past, future]))
        sums = rates.cumsum(axis=0).swapaxes(1, 2) * self.step_min / 60
        ends = len(past) + np.arange(len(future) + 1)[:, None]
        totals = sums[ends, self.place_numbers] - sums[ends - self.windows, self.place_numbers]
        return totals.swapaxes(1, 2)

    def reached(self, past: Any, future: Any) -> Any:
        """Say which of the `totals` meet their rule."""
        # Rounded, since twelve steps of 15 mm/h must make 15 mm.
        return self.totals(past, future).round(4) >= self.pairs["rule_mm"].to_numpy()

    def chances(self, past: Any, future: Any) -> Any:
        """Return the fraction of members that meet each rule.

        Where the forecast has no data, that is NaN, unless the known rain meets the rule anyway.
        """
        chances = self.reached(past, future)[1:].any(axis=0).mean(axis=0)
        is_unknown = np.isnan(future).any(axis=(0, 1))[self.place_numbers]
        return np.where(is_unknown & ~self.warned(chances), np.nan, chances)

    def warned(self, chances: Any) -> Any:
        """Say which `chances` (..., pairs) are at least that of their rule."""
        return chances >= self.pairs["rule_chance"].to_numpy() - 1e-9

    def gap_min(self, cover: Any) -> Any:
        """Return the minutes of each window before the issue time that were not fully observed."""
        is_gap = (cover == 0) | (cover < LEAST_COVER * cover.max(axis=0))
        return is_gap[::-1].cumsum(axis=0)[self.windows - 1, self.place_numbers] * self.step_min


class Outlook(NamedTuple):
    """The rules at one issue time, with the `past` rain, its `cover` and the `future` rain."""

    rules: PlacedRules
    past: Any
    cover: Any
    future: Any

    def table(self) -> pd.DataFrame:
        """Return a row for each place and level."""
        rules, past, cover, future = self
        chances, totals = rules.chances(past, future), rules.totals(past, future)
        is_unobserved = (cover == 0)[::-1].cumprod(axis=0)[rules.windows - 1, rules.place_numbers]
        peak_mm = np.median(totals[1:].max(axis=0), axis=0)
        results = {
            "chance": chances.round(4),
            "warned": rules.warned(chances),
            "fallen_mm": np.where(is_unobserved, np.nan, totals[0, 0]).round(3),
            "peak_mm": np.where(np.isnan(chances), np.nan, peak_mm).round(3),
            "gap_min": rules.gap_min(cover),
        }
        rest = rules.pairs.drop(columns=["place", "level"])
        return rules.pairs[["place", "level"]].assign(**results).join(rest)


def _plain(name: str) -> str:
    """Spell a name as a table's cell would hold it."""
    return cleaned([name.lstrip("'")])[0]


def _require_fit(rules: Sequence[Rule], names: set[str], step_min: float) -> None:
    if not names:
        raise ConfigError("rules= needs places to warn. Set areas= or points=.")
    for rule in rules:
        if rule.place and _plain(rule.place) not in names:
            close = get_close_matches(rule.place, names, 1)
            raise DataError(
                f"The {rule.level} rule names the place {rule.place!r}, which is none of the areas "
                "and points. " + (f"Did you mean {close[0]!r}?" if close else "Check area_name.")
            )
        if abs(rule.minutes / step_min - max(round(rule.minutes / step_min), 1)) > 1e-6:
            raise DataError(
                f"The {rule.level} rule has a window of {rule.minutes:g} minutes. Make it a "
                f"multiple of the radar's time step, {step_min:g} min."
            )
