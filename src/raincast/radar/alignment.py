"""Align a labelled forecast with a labelled observation, so that scores compare like with like."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from raincast.errors import DataError
from raincast.radar.labelled import Labelled, member_axis
from raincast.radar.times import utc_times
from raincast.radar.units import possible, unmasked


def paired(forecast: Any, observed: Any) -> tuple[Any, Any]:
    """Convert a score's inputs to (batch, steps, y, x) in mm/h, with NaN for no data.

    A DataArray is converted from its units, and two of them are aligned by their coordinates.
    """
    return in_mm_h(aligned(forecast, observed)), in_mm_h(observed)


def paired_members(members: Any, observed: Any) -> tuple[Any, Any]:
    """Do what `paired` does for an ensemble, giving (batch, members, steps, y, x)."""
    if not isinstance(members, xr.DataArray) or members.ndim < 4:
        return paired(members, observed)
    axis = member_axis(members) or _extra_axis(members, observed, members.dims[-4])
    if axis is None:
        return paired(members, observed)
    fields = [aligned(members.isel({axis: n}), observed) for n in range(members.sizes[axis])]
    return np.stack(list(map(in_mm_h, fields)), axis=1), in_mm_h(observed)


def by_threshold(
    probability: xr.DataArray, observed: Any, thresholds: Sequence[float]
) -> list[Any]:
    """Return the probability of each of `thresholds`, aligned, as (batch, steps, y, x)."""
    named = "threshold" if "threshold" in probability.dims else None
    axis = named or _extra_axis(probability, observed, probability.dims[-3]) or ""
    numbers: Any = range(probability.sizes.get(axis, 0))
    if axis in probability.coords:
        levels = probability[axis].values
        numbers = [n for t in thresholds for n in np.flatnonzero(np.isclose(levels, t))[:1]]
    if len(numbers) != len(thresholds):
        found = probability[axis].values.tolist() if axis in probability.coords else len(numbers)
        raise DataError(f"The score needs the thresholds {list(thresholds)}, but got {found}.")
    return [probabilities(probability.isel({axis: number}), observed) for number in numbers]


def probabilities(chance: Any, observed: Any) -> Any:
    """Align one threshold's probabilities, and give them from 0 to 1 as (batch, steps, y, x)."""
    if not isinstance(chance, xr.DataArray):
        return chance
    percent = chance.attrs.get("units") in ("%", "percent")
    values = in_mm_h(aligned(chance, observed).assign_attrs(units="mm/h"))  # which converts nothing
    return values / np.float32(100) if percent else values


def aligned(forecast: Any, observed: Any) -> Any:
    """Lay `forecast` out like `observed`, if both are DataArrays.

    Raises:
        DataError: Their coordinates differ.
    """
    if not isinstance(forecast, xr.DataArray) or not isinstance(observed, xr.DataArray):
        return forecast
    if set(forecast.dims) != set(observed.dims):
        if not forecast.ndim == observed.ndim == 3:
            return forecast
        # Axes with other names are matched by what they are: time, y and x.
        names = dict(zip(Labelled(forecast).axes, Labelled(observed).axes, strict=True))
        forecast = forecast.reset_coords(drop=True).rename(names)
    forecast = forecast.transpose(*observed.dims)
    for axis in set(forecast.indexes) & set(observed.indexes):
        if (utc_times(forecast[axis]) is None) != (utc_times(observed[axis]) is None):
            continue  # lead times against valid times
        given, wanted = (_comparable(field[axis]) for field in (forecast, observed))
        same_length = len(given) == len(wanted)
        order: Any = np.argsort(given)[np.argsort(np.argsort(wanted))] if same_length else []
        nearest = np.abs(np.diff(np.sort(wanted))).min() if len(wanted) > 1 else 0
        if not len(order) or not np.allclose(given[order], wanted, rtol=0, atol=nearest / 10):
            raise DataError(f"The forecast and the observation differ in {axis}. Select the same.")
        forecast = forecast.isel({axis: order})
    return forecast


def in_mm_h(values: Any) -> Any:
    """Convert a DataArray to (batch, steps, y, x) in mm/h, and a masked array to one with NaN."""
    if not isinstance(values, xr.DataArray):
        return unmasked(values)
    if values.ndim == 4:
        return np.concatenate([in_mm_h(item) for item in values])
    if values.ndim != 3:
        return values.values
    labelled = Labelled(values)
    return possible(labelled.restored(labelled.rate()))[None]


def _extra_axis(forecast: xr.DataArray, observed: Any, by_position: Any) -> Any:
    """Return the one axis that `observed` lacks, or `by_position` if names cannot tell."""
    if not isinstance(observed, xr.DataArray):
        return by_position
    extra = [axis for axis in forecast.dims if axis not in observed.dims]
    return None if forecast.ndim == observed.ndim else extra[0] if len(extra) == 1 else by_position


def _comparable(axis: xr.DataArray) -> Any:
    if (times := utc_times(axis)) is not None:
        return times.astype(float)
    if axis.dtype.kind not in "fiu":
        return np.arange(len(axis))
    units = str(axis.attrs.get("units", ""))
    if units.startswith("degree") or axis.name in ("lon", "longitude"):
        return (axis.values.astype(float) + 180) % 360
    return axis.values * (1000.0 if units == "km" else 1.0)
