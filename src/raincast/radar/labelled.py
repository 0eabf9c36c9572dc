"""Convert a user's DataArray to raincast's convention, by its units and coordinates."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from raincast.errors import DataError, RaincastError
from raincast.radar.cf_grid import is_x, north_up
from raincast.radar.cf_time import decoded_times
from raincast.radar.frame import Frame
from raincast.radar.grid import Grid
from raincast.radar.options import ReadOptions
from raincast.radar.packing import unpacked_rain
from raincast.radar.times import Times, lasting_steps, on_their_steps, utc_times
from raincast.radar.units import Field, Unit, parse_unit, possible

MEMBER_AXES = ("ens_number", "member", "realization", "number", "ensemble", "ensemble_member")


@dataclass
class Labelled:
    """A DataArray with a time axis and two spatial axes, in any order and direction."""

    field: xr.DataArray

    def __post_init__(self) -> None:
        field = self.field
        clocks = [a for a in field.dims if a == "time" or field[a].dtype.kind in "Mm"]
        self.field = field.transpose(*clocks[:1], ...)
        time, first, second = self.field.dims
        self.axes = (time, second, first) if is_x(field[first]) else (time, first, second)
        y, x = (field[axis] for axis in self.axes[1:])
        # Bare numbers may count rows from the top; only units or a name say that they run north.
        placed = "units" in y.attrs or y.name in ("lat", "latitude")
        self.flips = tuple(
            axis
            for axis, values, sign in ((-2, y.values, 1), (-1, x.values, -1))
            if placed and len(values) > 1 and sign * (float(values[1]) - float(values[0])) > 0
        )

    @cached_property
    def times(self) -> Times | None:
        """The time of each frame in UTC, or None if the array has none."""
        axis = self.field[self.axes[0]]
        if " since " in str(axis.attrs.get("units")):  # opened without decoding
            axis = decoded_times(xr.Dataset({"stamps": axis.variable}))["stamps"]
        stamps = utc_times(axis)
        return None if stamps is None else on_their_steps(stamps)

    @cached_property
    def grid(self) -> Grid | None:
        """The grid, or None if neither the coordinates nor an attribute give the size of a cell."""
        field = self.field[:1]
        dataset = xr.Dataset(coords=field.coords, attrs=field.attrs)
        for cell_km in (None, field.attrs.get("cell_km")):
            try:
                options = ReadOptions(row0="north", cell_km=cell_km and float(cell_km))
                return north_up(field, dataset, options)[1]
            except RaincastError:  # no coordinates, or uneven ones
                field = field.drop_vars(self.axes[1:], errors="ignore")
        return None

    def rate(self, frames: Any = slice(None)) -> Field:
        """Return `frames` in mm/h as (time, y, x), with row 0 north. It may share their memory."""
        values = np.flip(self.field[frames].transpose(*self.axes).values, self.flips)
        unit, field = unit_of(self.field), self.field
        values = unpacked_rain(values, field.attrs, field.encoding, in_dbz=unit.kind == "dbz")
        if unit == Unit("rate"):
            return values.astype(np.float32, copy=False)
        periods = (
            np.array(self._periods())[frames] if unit.kind == "depth" else [None] * len(values)
        )
        pairs = zip(values, periods, strict=True)
        return np.stack([ReadOptions().to_rate(image, unit, period) for image, period in pairs])

    def restored(self, values: Field) -> Field:
        """Lay fields (..., y, x) with row 0 north out like this array."""
        values = np.flip(values, self.flips)
        return values if self.axes == self.field.dims else values.swapaxes(-1, -2)

    def _periods(self) -> list[Any]:
        stated = round(self.field.attrs.get("step_min", 0) * 60)
        if self.times is None or len(self.times) < 2:
            periods = [stated] * len(self.field)
        else:
            distinct, places = np.unique(self.times, return_inverse=True)
            periods = lasting_steps(distinct)[places].tolist()
        if not periods[-1] or (stated and stated not in periods):
            raise DataError(
                f"The frames are depths in {self.field.attrs['units']}, and their times and their "
                "`step_min` do not settle the period. Name it in `units`, as in mm/5min."
            )
        return periods


def unit_of(field: xr.DataArray) -> Unit:
    """Return the unit that `field` states, or mm/h if it states none."""
    stated = field.attrs.get("units") or "mm/h"
    if (unit := parse_unit(str(stated))) is None:
        raise DataError(f"The frames have the units {stated!r}. Give them in mm/h, mm or dBZ.")
    return unit


def frames_of(field: xr.DataArray, count: int, until: np.datetime64 | None) -> list[Frame]:
    """Return the last `count` frames of `field` that are not after `until`."""
    labelled = Labelled(field) if field.ndim == 3 else None
    if labelled is None or labelled.times is None or labelled.grid is None:
        raise DataError("The frames need three axes, with times and coordinates that have units.")
    if (np.diff(labelled.times) <= np.timedelta64(0)).any():
        raise DataError("The frames must be sorted by time, oldest first.")
    end = len(labelled.times) if until is None else int(labelled.times.searchsorted(until, "right"))
    recent = slice(max(end - count, 0), end)
    usual_s = round(field.attrs.get("step_min", 0) * 60) or None
    pairs = zip(labelled.times[recent], labelled.rate(recent), strict=True) if end else ()
    return [Frame(time, possible(rate), labelled.grid, usual_s=usual_s) for time, rate in pairs]


def member_axis(field: xr.DataArray) -> str | None:
    """Return the axis of `field` that counts ensemble members, by CF's standard name or its own."""
    numbers = member_numbers(field)
    if numbers is not None and numbers.ndim == 1:
        return str(numbers.dims[0])
    return next((axis for axis in MEMBER_AXES if axis in field.dims), None)


def member_numbers(data: xr.DataArray | xr.Dataset) -> xr.DataArray | None:
    """Return the variable that numbers the ensemble members of `data`, which may be a scalar."""
    for name in data.variables if isinstance(data, xr.Dataset) else data.coords:
        if data[name].attrs.get("standard_name") == "realization" or name in MEMBER_AXES:
            return data[name]
    return None
