"""Look stored forecasts up by issue time, lead time and member, on the observations' grid."""

import logging
import warnings
from collections import defaultdict
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from raincast.errors import DataError, UnreadableFileError
from raincast.external import forecast_fields
from raincast.external.accumulations import in_intervals, reset_of
from raincast.external.stored_field import Reading, StoredField
from raincast.external.weather_model import NoRunError, Run, WeatherModel
from raincast.radar.containers import Source
from raincast.radar.grid import Grid
from raincast.radar.options import ReadOptions
from raincast.radar.regridding import regridded
from raincast.radar.times import Times, seconds
from raincast.radar.units import Field

log = logging.getLogger(__name__)


class LongStepsError(DataError):
    """Stored forecasts have totals of an hour or more, as a weather model's are."""


class StoredForecasts:
    """Forecasts that were made elsewhere. Those on another grid are taken from the nearest cell.

    Args:
        source: Files, or a DataArray, a Dataset or an array in memory.
        grid: The observations' grid.
        step_s: The observations' time step.
        steps: Number of lead times to score.
        options: Settings that override what the forecasts say about themselves.
        fallback: Settings that only fill in what the forecasts leave open.

    Attributes:
        members: The size of the largest ensemble, or 0 for deterministic forecasts.

    Raises:
        DataError: There is no forecast, two claim the same place, or only some are ensembles.
    """

    def __init__(
        self,
        source: Source | xr.DataArray | xr.Dataset | np.ndarray,
        grid: Grid,
        step_s: int,
        steps: int,
        options: ReadOptions | None = None,
        fallback: ReadOptions | None = None,
    ) -> None:
        self.grid, self.step_s, self.steps = grid, step_s, steps
        # By issue time, lead time in steps, and member.
        self.fields: dict[np.datetime64, dict[int, dict[Any, StoredField]]] = defaultdict(dict)
        reading = Reading(options or ReadOptions(), fallback or ReadOptions(), grid, step_s)
        name = "The array" if hasattr(source, "dims") or hasattr(source, "shape") else source
        remedy = "Check the path, and that its lead times are multiples of the data's time step."
        runs = defaultdict(list)
        for field in forecast_fields.listed(source, reading):
            if isinstance(field, forecast_fields.NoRainError):
                remedy = str(field)
            elif isinstance(field, UnreadableFileError):
                log.warning(remedy := str(field))
            else:
                runs[field.issued].append(field)
        reset_s = None  # one forecast with rain tells it for all
        for fields in runs.values():
            reset_s = reset_of(fields, reading.options) if reset_s is None else reset_s
        for fields in runs.values():
            for field in in_intervals(fields, reset_s, reading.options.step_s):
                if lead := self._lead(field):
                    self.fields[field.issued].setdefault(lead, {})[field.member] = field
        if not self.fields:
            raise DataError(f"{name} holds no forecast that can be scored. {remedy}")
        leads = [members for leads in self.fields.values() for members in leads.values()]
        sizes = {len(members.keys() - {None}) for members in leads}
        if 0 in sizes and len(sizes) > 1:
            raise DataError(f"{name} mixes ensembles and single forecasts. Keep them apart.")
        self.members = max(sizes)

    def available(self, issued: Times) -> np.ndarray:
        """Say whether each lead time of the forecasts `issued` is there, as (times, steps)."""
        leads = range(1, self.steps + 1)
        return np.array([[lead in self.fields.get(time, ()) for lead in leads] for time in issued])

    def read(self, issued: np.datetime64, member: int | None = None) -> Field:
        """Read the deterministic forecast, or the `member`-th member, as (steps, y, x) in mm/h.

        Lead times and members that are not there are NaN. An ensemble with no deterministic
        forecast of its own gives the mean of the members that are there.
        """
        rate = np.full((self.steps, *self.grid.shape), np.nan, np.float32)
        leads = self.fields.get(issued, {})
        numbers = sorted({number for fields in leads.values() for number in fields} - {None})
        for lead, fields in leads.items():
            if member is not None:
                if member < len(numbers) and numbers[member] in fields:
                    rate[lead - 1] = self._on_grid(fields[numbers[member]])
            elif None in fields:
                rate[lead - 1] = self._on_grid(fields[None])
            else:
                with warnings.catch_warnings(action="ignore"):  # of cells that no member has
                    rate[lead - 1] = np.nanmean(list(map(self._on_grid, fields.values())), axis=0)
        return rate

    def _lead(self, field: StoredField) -> int:
        """Return the lead time in steps, or 0 if it is none of those that are scored."""
        if field.period_s not in (None, self.step_s):
            raise (LongStepsError if (field.period_s or 0) >= 3600 else DataError)(
                f"{field.source} covers {(field.period_s or 0) / 60:g} min a lead, but the "
                f"observations cover {self.step_s / 60:g} min, so they cannot be compared. For a "
                "weather model, set +forecasts.NAME.delay_min beside +forecasts.NAME.path."
            )
        lead, rest = divmod(seconds(field.valid - field.issued), self.step_s)
        return lead if not rest and 0 < lead <= self.steps else 0

    def _on_grid(self, field: StoredField) -> Field:
        if self.grid.matches(field.grid):
            return field.load()
        try:
            return regridded(field.load(), field.grid, self.grid, "nearest")
        except DataError as error:
            raise DataError(f"{field.source} cannot be scored: {error}") from error


class StoredRuns:
    """A weather model's `runs`, looked up as `StoredForecasts` are.

    At each issue time, the forecast is that of the latest run that had arrived.
    """

    def __init__(self, runs: WeatherModel, step_s: int, steps: int) -> None:
        self.runs = runs
        self.leads = np.timedelta64(step_s, "s") * np.arange(steps + 1)
        numbers = [{field.member for field in fields} - {None} for fields in runs.fields.values()]
        self.members = max(map(len, numbers), default=0)

    def available(self, issued: Times) -> np.ndarray:
        """Say whether each lead time of the forecasts `issued` is there, as (times, steps)."""
        found = np.zeros((len(issued), len(self.leads) - 1), bool)
        for row, time in zip(found, issued, strict=True):
            with suppress(NoRunError):
                row[:] = bool(self._run(time))
        if not found.any():
            self._run(issued[0])  # which says why
        return found

    def read(self, issued: np.datetime64, member: int | None = None) -> Field:
        """Read the ensemble mean, or the `member`-th member, as (steps, y, x) in mm/h."""
        run = self._run(issued)
        rate = np.full((len(self.leads) - 1, *run.grid.shape), np.nan, np.float32)
        if member is None or member < len(run.members):
            for lead, period in enumerate(pairwise(issued + self.leads)):
                rate[lead] = np.mean(run.rates(*period, member), axis=0)
        return rate

    def _run(self, time: np.datetime64) -> Run:
        return self.runs.run_at(time, time, time + self.leads[-1])


Stored = StoredForecasts | StoredRuns
