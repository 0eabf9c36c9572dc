"""A weather model's rain, from the latest run that had arrived, on the radar's grid and steps."""

import logging
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from raincast.errors import ConfigError, DataError, RaincastError, UnreadableFileError
from raincast.external import forecast_fields
from raincast.external.accumulations import EACH_STEP, in_intervals, reset_of
from raincast.external.forecast_fields import NoRainError
from raincast.external.stored_field import Reading, StoredField
from raincast.radar.containers import find_files, is_zarr, unreadable
from raincast.radar.grid import Grid
from raincast.radar.options import ReadOptions
from raincast.radar.regridding import regridded
from raincast.radar.times import seconds, show_time
from raincast.radar.units import Field

log = logging.getLogger(__name__)

SECOND = np.timedelta64(1, "s")


class RunError(DataError):
    """A weather model's run cannot be used."""


class NoRunError(RunError):
    """No run of a weather model had arrived at some time, or none is recent and long enough."""


class Interval(NamedTuple):
    """A `field` that holds the mean rain rate from `start` to its valid time."""

    start: np.datetime64
    field: StoredField


class Run:
    """One run of a weather model.

    Attributes:
        issued: The time at which it starts.
        members: For each member, its intervals in order. A deterministic run has one member.
        note: What had to be inferred from its values, if anything.
    """

    def __init__(self, fields: Sequence[StoredField], grid: Grid, options: ReadOptions) -> None:
        self.issued, self.grid = fields[0].issued, grid
        by_member = defaultdict(list)
        with _as_run_error():
            reset_s = reset_of(fields, options)
            for field in in_intervals(fields, reset_s, options.step_s):
                by_member[field.member].append(field)
        numbers = sorted(by_member.keys() - {None}) or [None]
        self.members = [_intervals(by_member[number]) for number in numbers]
        self.note = None
        if reset_s not in (None, EACH_STEP) and options.reset_min is None:
            start = f"each full {reset_s / 3600:g} h" if reset_s else "the run's start"
            self.note = (
                f"{fields[0].source} states no periods. By the way in which they grow, its "
                f"totals count since {start}."
            )
        self.loaded: dict[tuple[int, int], Field] = {}

    def covers(self, start: np.datetime64, end: np.datetime64) -> bool:
        """Say whether every member has rain for the whole period."""
        length_s = seconds(end - start)
        return all(sum(self._overlaps_s(n, start, end)) == length_s for n in self._numbers())

    def rates(
        self, start: np.datetime64, end: np.datetime64, only: int | None = None
    ) -> list[Field]:
        """Return each member's mean rate in mm/h over a period that it `covers`, or `only` one's.

        The arrays are shared between calls, and must not be changed.
        """
        parts = {
            (member, number): np.float32(overlap_s / seconds(end - start))
            for member in (self._numbers() if only is None else [only])
            for number, overlap_s in enumerate(self._overlaps_s(member, start, end))
            if overlap_s
        }
        self.loaded = {key: self.loaded[key] for key in parts if key in self.loaded}
        rates: dict[int, Field] = {}
        for key, weight in parts.items():
            if key not in self.loaded:
                with _as_run_error():
                    self.loaded[key] = self._regridded(self.members[key[0]][key[1]].field)
            part = self.loaded[key] if weight == 1 else weight * self.loaded[key]
            rates[key[0]] = rates[key[0]] + part if key[0] in rates else part
        return list(rates.values())

    def _numbers(self) -> range:
        return range(len(self.members))

    def _overlaps_s(self, member: int, start: np.datetime64, end: np.datetime64) -> list[int]:
        spans = (min(x.field.valid, end) - max(x.start, start) for x in self.members[member])
        return [max(seconds(span), 0) for span in spans]

    def _regridded(self, field: StoredField) -> Field:
        values = field.load()
        try:
            rate = regridded(values, field.grid, self.grid)
        except DataError as error:
            raise DataError(f"{field.source} cannot be used, since {error}") from None
        if np.isnan(rate).all():
            raise DataError(
                f"{field.source} ({field.grid}) does not cover any of the radar's grid "
                f"({self.grid}). Use a weather model of that region."
            )
        return rate


@contextmanager
def _as_run_error() -> Iterator[None]:
    try:
        yield
    except RaincastError as error:
        raise RunError(str(error)) from None
    except Exception as error:  # damaged or vanished files can make a decoder raise anything
        raise RunError(str(unreadable("the weather model", error))) from error


def _intervals(fields: list[StoredField]) -> list[Interval]:
    """Give each field its interval. A rate with no period holds since the field before it."""
    ends = [fields[0].issued, *(field.valid for field in fields)]
    spacings = dict(enumerate(np.diff(ends[1:]), start=1))  # before each field but the first
    intervals = []
    for number, field in enumerate(fields):
        # A spacing that is longer than both of its neighbours is a gap.
        around = [spacings[other] for other in (number - 1, number + 1) if other in spacings]
        length = field.period_s * SECOND if field.period_s else max(around, default=None)
        start = ends[number] if length is None else max(ends[number], field.valid - length)
        intervals.append(Interval(start, field))
    return intervals


@dataclass
class WeatherModel:
    """The runs of a weather model.

    Attributes:
        source: A file, a folder or a glob, in any layout of stored forecasts, or such an array.
        grid: The radar's grid.
        options: What the files do not say themselves.
        delay_min: The time from a run's start until a forecaster has it.
        max_age_min: The time from a run's start until it is too old.
        since: No run before this time is needed, so files that are older are not opened.
    """

    source: Any
    grid: Grid
    options: ReadOptions
    delay_min: float = 0
    max_age_min: float = 1440
    since: np.datetime64 | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.delay_min <= self.max_age_min:
            raise ConfigError("A weather model's delay_min must lie between 0 and its max_age_min.")
        self.fields: dict[np.datetime64, list[StoredField]] = defaultdict(list)
        self.problem = ""
        reading = Reading(self.options, ReadOptions(), self.grid, 3600)
        for field in self._listed(reading):
            if isinstance(field, UnreadableFileError):
                self.problem = str(field)
            else:
                self.fields[field.issued].append(field)
        self.fields = {t: run for t, run in self.fields.items() if any(x.valid > t for x in run)}
        self.runs: dict[np.datetime64, Run] = {}
        self.latest: Run | None = None

    def _listed(self, reading: Reading) -> list[StoredField | UnreadableFileError]:
        if hasattr(self.source, "shape") or hasattr(self.source, "dims"):
            return list(forecast_fields.listed(self.source, reading))
        try:
            paths = find_files(self.source)
        except DataError as error:
            return [UnreadableFileError(str(error))]
        statuses = {}
        for path in paths:
            with suppress(OSError):  # a temporary file that has been renamed since
                statuses[path] = path.stat()
        since_s = -np.inf if self.since is None else seconds(self.since - np.datetime64(0, "s"))
        # The newest file can say that the latest run is too old.
        since_s = min(since_s, max((x.st_mtime for x in statuses.values()), default=0))
        recent = {path: x for path, x in statuses.items() if x.st_mtime >= since_s}
        return [field for path, x in recent.items() for field in _fields_of(path, x, reading)]

    def run_at(self, time: np.datetime64, start: np.datetime64, end: np.datetime64) -> Run:
        """Return the latest run that had arrived at `time` and covers `start` to `end`.

        Raises:
            RunError: There is none, or its periods cannot be told.
        """
        name = self.source if isinstance(self.source, str | Path) else "the weather model"
        ages_min = {issued: seconds(time - issued) / 60 for issued in sorted(self.fields)[::-1]}
        arrived = [issued for issued, age in ages_min.items() if age >= self.delay_min]
        for issued in (x for x in arrived if ages_min[x] <= self.max_age_min):
            if issued not in self.runs:
                self.runs[issued] = Run(self.fields[issued], self.grid, self.options)
            if self.runs[issued].covers(start, end):
                if self.latest and self.latest is not self.runs[issued]:
                    self.latest.loaded = {}
                self.latest = self.runs[issued]
                return self.latest
        if not self.fields:
            raise NoRunError(
                f"There is no run of a weather model in {name}. {self.problem}".strip()
            )
        if not arrived:
            first = show_time(min(self.fields))
            raise NoRunError(
                f"No run in {name} had arrived by {show_time(time)}, with a delay of "
                f"{self.delay_min:g} min. The first starts at {first}."
            )
        latest = f"The latest run in {name} at {show_time(time)}, of {show_time(arrived[0])},"
        if ages_min[arrived[0]] > self.max_age_min:
            raise NoRunError(f"{latest} is too old: max_age_min is {self.max_age_min:g}.")
        last = max(field.valid for field in self.fields[arrived[0]])
        raise NoRunError(
            f"{latest} ends at {show_time(last)}, and does not cover all of {show_time(start)} to "
            f"{show_time(end)}."
        )


def _fields_of(path: Path, status: os.stat_result, reading: Reading) -> list[Any]:
    """List a file's fields. A watch lists them again only when the file has changed."""
    has_lists = any(isinstance(value, list) for value in vars(reading.options).values())
    lister = _remembered.__wrapped__ if is_zarr(path) or has_lists else _remembered  # no keys
    return lister(path.absolute(), status.st_size, status.st_mtime_ns, reading)


@lru_cache(maxsize=1 << 15)
def _remembered(path: Path, size: int, changed: int, reading: Reading) -> list[Any]:
    try:
        found = list(forecast_fields.fields_in_file(path, reading))
    except ConfigError as error:  # such as a temperature, whose unit is none of rain
        return [NoRainError(str(error))]
    for finding in found:
        if isinstance(finding, UnreadableFileError) and not isinstance(finding, NoRainError):
            log.warning(finding)
    return found
