"""Look stored forecasts up by issue time, lead time and member, on the observations' grid."""

import logging
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from raincast.errors import ConfigError, DataError, UnreadableFileError
from raincast.products import forecast_fields
from raincast.products.accumulations import deaccumulated
from raincast.products.forecast_fields import Reading, StoredField
from raincast.radar.cf_time import decoded_times
from raincast.radar.containers import Source, find_files
from raincast.radar.grid import Grid
from raincast.radar.options import ReadOptions
from raincast.radar.times import Times, seconds, show_time
from raincast.radar.units import Field

log = logging.getLogger(__name__)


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
        self.nearest: dict[Grid, Any] = {}
        # By issue time, lead time in steps, and member.
        self.fields: dict[np.datetime64, dict[int, dict[Any, StoredField]]] = defaultdict(dict)
        reading = Reading(options or ReadOptions(), fallback or ReadOptions(), grid, step_s)
        name = "The array" if hasattr(source, "dims") or hasattr(source, "shape") else source
        remedy = "Check the path, and that its lead times are multiples of the data's time step."
        readable = []
        for field in _listed(source, reading):
            if isinstance(field, UnreadableFileError):
                log.warning(remedy := str(field))
            else:
                readable.append(field)
        for field in deaccumulated(readable):
            if lead := self._lead(field):
                self._add(field, lead)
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

    def _add(self, field: StoredField, lead: int) -> None:
        other = self.fields[field.issued].setdefault(lead, {}).setdefault(field.member, field)
        if other is not field and not np.array_equal(other.load(), field.load(), equal_nan=True):
            what = "the forecast" if field.member is None else f"member {field.member}"
            raise DataError(
                f"Both {other.source} and {field.source} hold {what} of {show_time(field.issued)} "
                f"for {show_time(field.valid)}, with other values. If they are ensemble members, "
                "number them by a coordinate whose standard_name is realization."
            )

    def _lead(self, field: StoredField) -> int:
        """Return the lead time in steps, or 0 if it is none of those that are scored."""
        if field.period_s not in (None, self.step_s):
            raise DataError(
                f"{field.source} covers {(field.period_s or 0) / 60:g} min a lead, but the "
                f"observations cover {self.step_s / 60:g} min, so they cannot be compared."
            )
        lead, rest = divmod(seconds(field.valid - field.issued), self.step_s)
        return lead if not rest and 0 < lead <= self.steps else 0

    def _on_grid(self, field: StoredField) -> Field:
        if self.grid.matches(field.grid):
            return field.load()
        if self.grid.crs is None or field.grid.crs is None:
            raise DataError(
                f"{field.source} has {field.grid} and the observations have {self.grid}. "
                "Without both projections, they must be on the same grid."
            )
        if field.grid not in self.nearest:
            cells = np.rint(field.grid.locate(*self.grid.places(*np.indices(self.grid.shape))))
            # Cells outside the forecast's grid point at a row or column of NaN.
            limits = np.array(field.grid.shape)[:, None, None]
            self.nearest[field.grid] = tuple(cells.clip(-1, limits).astype(int))
        return np.pad(field.load(), (0, 1), constant_values=np.nan)[self.nearest[field.grid]]


def _listed(source: Any, reading: Reading) -> Iterator[StoredField | UnreadableFileError]:
    if not isinstance(source, xr.DataArray | xr.Dataset | np.ndarray):
        for path in find_files(source):
            yield from forecast_fields.fields_in_file(path, reading)
        return
    # An array in memory that states no unit is in mm/h, as everywhere in raincast.
    reading = reading._replace(fallback=replace(reading.fallback, unit="mm/h"))
    try:
        if isinstance(source, xr.DataArray | xr.Dataset):
            dataset = source.to_dataset(name="rain") if isinstance(source, xr.DataArray) else source
            dataset = decoded_times(dataset, values_too=False)
            yield from forecast_fields.fields_in_dataset(dataset, "the array", reading)
        else:
            yield from forecast_fields.fields_in_array(source, "the array", reading)
    except (ConfigError, UnreadableFileError) as error:
        raise DataError(f"Cannot score the array: {error}") from None
