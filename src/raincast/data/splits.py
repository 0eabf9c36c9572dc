"""Which frames belong to training, validation and test."""

import glob
import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raincast.errors import ConfigError
from raincast.radar.times import Times, parse_time, show_time
from raincast.tables.event_table import END_OF_DAY, Event, read_events

PARTS = ("train", "validation", "test")
Mask = NDArray[np.bool_]


@dataclass(frozen=True, kw_only=True)
class Split:
    """Which frames belong to training, validation and test.

    Each of the three is [start, end], a list of [name, start, end], a CSV of events or a list of
    days, a fraction, "all" or None. Fractions follow one another in time, over the frames that no
    other split names. Separate events can also be chosen by their names, with a mapping of a
    pattern "named", a first name "since" and a name to stay "before".

    Attributes:
        train: The training split.
        validation: The validation split.
        test: The test split.
        months: Train and validate only in these months.
        day_first: Whether 03/04/2020 in a CSV is in April.
        encoding: The CSV's code page, if the guess is wrong.
    """

    train: Any = 0.7
    validation: Any = 0.15
    test: Any = 0.15
    months: Sequence[int] | None = None
    day_first: bool | None = None
    encoding: str | None = None

    def events(self, part: str) -> list[Event]:
        """Return the named events of the split `part`, or none if it is not given as events."""
        value = getattr(self, part)
        if isinstance(value, list | tuple) and all(isinstance(row, list | tuple) for row in value):
            return [_period(str(name), period, part) for name, *period in value]
        if isinstance(value, str | Path) and value != "all":
            if "*" in str(value) and not (
                value := next(glob.iglob(_pattern(value), recursive=True), "")
            ):
                return []
            return read_events(value, day_first=self.day_first, encoding=self.encoding)
        return []

    def masks(
        self, times: Times, events: NDArray[np.intp] | None = None, names: Sequence[str] = ()
    ) -> dict[str, Mask]:
        """Say which of `times` belong to each split.

        `events` gives the number of each frame's separate event, and `names` each event's name.
        Fractions then count whole events.
        """
        values = {part: getattr(self, part) for part in PARTS}
        fractions = {
            part: value for part, value in values.items() if isinstance(value, int | float)
        }
        if min(fractions.values(), default=0) < 0 or sum(fractions.values()) > 1 + 1e-9:
            raise ConfigError(f"The fractions in data.split must add up to at most 1: {fractions}.")
        masks = {
            part: _named_events(value, part, names)[events]
            if isinstance(value, Mapping) and events is not None
            else self._named_frames(part, times)
            for part, value in values.items()
        }
        free = np.flatnonzero(~np.any(list(masks.values()), axis=0))
        units = np.arange(len(free)) if events is None else events[free]
        starts = np.r_[np.unique(units, return_index=True)[1], len(free)]
        edges = starts[
            np.round(np.cumsum([0, *fractions.values()]) * (len(starts) - 1)).astype(int)
        ]
        for part, first, last in zip(fractions, edges, edges[1:], strict=False):
            masks[part][free[first:last]] = True
        if self.months:
            in_season = np.isin(times.astype("datetime64[M]").astype(int) % 12 + 1, self.months)
            masks["train"] &= in_season
            masks["validation"] &= in_season
        return masks

    def _named_frames(self, part: str, times: Times) -> Mask:
        value = getattr(self, part)
        mask = np.full(len(times), value == "all")
        periods = self.events(part)
        if not periods and isinstance(value, list | tuple | Mapping):
            periods = [_period(part, value, part)]
        for event in periods:
            mask[times.searchsorted(event.start) : times.searchsorted(event.end, "right")] = True
        return mask


def require_disjoint(masks: dict[str, Mask], times: Times) -> None:
    """Refuse splits that overlap."""
    for first, second in (PARTS[:2], PARTS[1:], PARTS[::2]):
        if (shared := masks[first] & masks[second]).any():
            raise ConfigError(
                f"data.split.{first} and data.split.{second} overlap, first at "
                f"{show_time(times[shared.argmax()])}. Shorten one, or set it to null."
            )


def _pattern(path: str | Path) -> str:
    return os.path.expanduser(path).replace("[", "[[]")


def _named_events(rule: Mapping[str, Any], part: str, names: Sequence[str]) -> Mask:
    if unknown := rule.keys() - {"named", "since", "before"}:
        raise ConfigError(f"data.split.{part} takes named, since and before, not {min(unknown)}.")
    since, before = str(rule.get("since") or ""), str(rule.get("before") or chr(sys.maxunicode))
    pattern = rule.get("named") or "*"
    return np.array([since <= name < before and fnmatchcase(name, pattern) for name in names])


def _period(name: str, period: Any, part: str) -> Event:
    key = f"data.split.{part}"
    if not isinstance(period, list | tuple) or len(period) != 2:
        raise ConfigError(f"{key} needs [start, end], not {period}.")
    start, end = (parse_time(edge, key) for edge in period)
    if len(str(period[1])) <= len("2018-05-13"):
        end += np.timedelta64(END_OF_DAY, "s")
    if end < start:
        raise ConfigError(f"{key} ends before it starts: {period}.")
    return Event(name, start, end)
