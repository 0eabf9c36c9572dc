"""Warning rules: so many mm within a rolling window, at a place, with at least some chance."""

import io
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from raincast.errors import ConfigError, DataError
from raincast.places.places import Places
from raincast.radar.units import Field
from raincast.tables.spreadsheets import cleaned, decimal_mark, parse_number, read_text, table_rows

COLUMNS = ("level", "mm", "minutes", "chance", "place")
OTHER_NAMES = {"probability": "chance", "area": "place", "point": "place"}
COLOURS = ("green", "yellow", "amber", "orange", "red", "violet", "purple")
LONGEST_WINDOW_MIN = 7 * 24 * 60


@dataclass(frozen=True)
class Rule:
    """One row of a table of rules. With no `place`, it is a general rule of its level."""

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
    rules: dict[tuple[str, str, float], Rule] = {}
    spellings: dict[str, str] = {}
    rows = list(table_rows(lines, COLUMNS, path, OTHER_NAMES, optional=["place"]))
    mark = decimal_mark(cell for _, cells in rows for cell in cells[1:4])
    for line, cells in rows:
        where = f"{path}, line {line}"
        level, *numbers, place = cells
        if not level:
            raise DataError(f"{where}: the rule has no level. Name one, such as yellow.")
        level = spellings.setdefault(level.casefold(), level)
        rule = Rule(level, *_numbers(numbers, mark, where), place)
        if rules.setdefault((level, place, rule.minutes), rule) != rule:
            raise DataError(
                f"{where}: {level} already has a rule for {rule.minutes:g} min at "
                f"{place or 'all places'}. Keep one of them."
            )
    if not rules:
        raise DataError(f"{path} lists no rules below its header.")
    return list(rules.values())


def _numbers(cells: list[str], mark: str | None, where: str) -> tuple[float, float, float]:
    mm = parse_number(cells[0], mark)
    if np.isnan(mm) and not np.isnan(parse_number(cells[0])):
        raise DataError(f"{where}: {cells[0]!r} can be read in two ways. Write 1000, or 1.0.")
    chance = parse_number(cells[2].removesuffix("%"), "," if "," in cells[2] else ".")
    # No window has three decimals, so 1,440 is a day unless the table shows otherwise.
    minutes = parse_number(cells[1], mark or ("." if "," in cells[1] else ","))
    if minutes > LONGEST_WINDOW_MIN:
        raise DataError(f"{where}: {cells[1]} minutes are past the limit of {LONGEST_WINDOW_MIN}.")
    if cells[2].endswith("%"):
        chance /= 100
    for name, value, cell in (("mm", mm, cells[0]), ("minutes", minutes, cells[1])):
        if not value > 0:
            raise DataError(f"{where}: {name} must be a number above 0, not {cell!r}.")
    if not 0 < chance <= 1:
        raise DataError(
            f"{where}: chance must be above 0 and at most 1, as in 0.3 or 30%, not {cells[2]!r}."
        )
    return mm, minutes, chance


def colour_of(level: str) -> str | None:
    """Return the colour with which the name of a `level` starts, as yellow-3h does."""
    found = re.match(rf"({'|'.join(COLOURS)})(?![a-z])", level.casefold())
    return found[1] if found else None


def ranked_levels(rules: Sequence[Rule]) -> list[str]:
    """List the levels, mildest first. Those of a colour swap places so that the colours rise."""
    levels = list(dict.fromkeys(rule.level for rule in rules))
    coloured = [level for level in levels if colour_of(level)]
    rising = iter(sorted(coloured, key=lambda level: COLOURS.index(colour_of(level))))
    return [next(rising) if level in coloured else level for level in levels]


class PlacedRules:
    """The rules at each place. Live warnings and their verification both use it.

    Args:
        rules: What `read_rules` gave.
        places: The points, the areas or both.
        step_min: The time step.

    Attributes:
        levels: The levels, mildest first.
        keys: The kind and the name of each place.
        pairs: A row for each place, level and window. All results have this axis last.
        place_numbers: The place of each pair.
        windows: The window of each pair, in time steps.
        longest: The longest of those.
    """

    def __init__(self, rules: Sequence[Rule], places: Sequence[Places], step_min: float) -> None:
        self.places, self.step_min, self.levels = places, step_min, ranked_levels(rules)
        self.keys = [(each.kind, name) for each in places for name in each.names]
        _require_fit(rules, {_plain(name) for _, name in self.keys}, step_min)
        by_place = defaultdict(list)
        for rule in sorted(rules, key=lambda rule: rule.minutes):
            by_place[rule.level, _plain(rule.place)].append(rule)
        rows = []
        for number, (kind, name) in enumerate(self.keys):
            # The rules of Bach also hold for Bach (2), the second area of that name.
            spellings = (_plain(name), re.sub(r" \(\d+\)$", "", _plain(name)), "")
            for level in self.levels:
                found = next(filter(None, (by_place.get((level, x)) for x in spellings)), [])
                rows += [(name, kind, level, x.mm, x.minutes, x.chance, number) for x in found]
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
        """Average `fields` (..., y, x) over the part of each place that has data."""
        return np.concatenate([each.means(fields) for each in self.places], axis=-1)

    def covered(self, fields: Field) -> Any:
        """Return the fraction of each place that has data in `fields` (..., y, x)."""
        return np.concatenate([each.covered(fields) for each in self.places], axis=-1)

    def totals(self, past: Any, future: Any) -> Any:
        """Return the mm in the windows that end at the issue time and at each lead time.

        Args:
            past: Mean rates in mm/h up to the issue time, as (`longest`, places).
            future: Those after it, as (leads, members, places).

        Returns:
            The totals as (1 + leads, members, pairs).
        """
        before = np.concatenate([0 * past[:1], past]).cumsum(axis=0)
        after = np.concatenate([0 * future[:1], future]).cumsum(axis=0).swapaxes(1, 2)
        starts = np.arange(len(future) + 1)[:, None] - self.windows
        dropped = before[len(past) + starts.clip(max=0), self.place_numbers]
        fallen = before[-1, self.place_numbers] - dropped
        coming = after[:, self.place_numbers] - after[starts.clip(min=0), self.place_numbers]
        return (fallen[..., None] + coming).swapaxes(1, 2) * self.step_min / 60

    def reached(self, totals: Any) -> Any:
        """Say whether each of the `totals`, or an earlier one of its member, meets its rule."""
        # Rounded, since twelve steps of 15 mm/h must make 15 mm.
        return np.logical_or.accumulate(totals.round(4) >= self.pairs["rule_mm"].to_numpy())

    def warned(self, chances: Any) -> Any:
        """Say which `chances` (..., pairs) are at least that of their rule."""
        return chances >= self.pairs["rule_chance"].to_numpy() - 1e-9

    def within_window(self, flags: Any) -> Any:
        """Count the `flags` (`longest`, places) in each pair's window up to the issue time."""
        return flags[::-1].cumsum(axis=0)[self.windows - 1, self.place_numbers]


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
