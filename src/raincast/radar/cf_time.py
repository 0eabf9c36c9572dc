"""The time axis of a CF variable: each frame's end and period, and a forecast's issue time."""

from typing import Any

import numpy as np
import xarray as xr

from raincast.errors import UnreadableFileError
from raincast.radar.periods import END, START, stated_time
from raincast.radar.times import Times, parse_time, whole_seconds

REFERENCE = "forecast_reference_time"
POLAR_AXES = {"azimuth", "range", "sweep", "gate", "ray", "nbins", "nrays"}


def along_time(
    variable: xr.DataArray, dataset: xr.Dataset
) -> tuple[xr.DataArray, list[xr.DataArray]]:
    """Put time first among the three axes of `variable`, and find the variables of its times."""
    if POLAR_AXES & {str(axis).lower() for axis in variable.dims}:
        raise UnreadableFileError("it holds one radar's polar scans; raincast needs composites.")
    clocks = [
        clock
        for clock in (dataset[name] for name in sorted(dataset.variables, key=str))
        if clock.dtype.kind == "M" and clock.attrs.get("standard_name") != REFERENCE
        if clock.size == 1 or (clock.ndim == 1 and clock.dims[0] in variable.dims)
    ]
    for axis in variable.dims:
        if axis in dataset.variables and "calendar" in dataset[axis].encoding and not clocks:
            raise UnreadableFileError(f"its {axis} is not in the standard calendar.")
    longest = max(clocks, key=lambda clock: (clock.size, clock.ndim), default=None)
    clocks = [clock for clock in clocks if longest is not None and clock.size == longest.size]
    time_axes = [axis for clock in clocks for axis in clock.dims if axis in variable.dims]
    time_axes += [
        axis for axis in variable.dims if str(axis).lower() in ("time", "t") and not clocks
    ]
    variable = variable.transpose(time_axes[0], ...) if time_axes else variable.expand_dims("_time")
    for dimension in variable.dims[1:]:
        if variable.ndim > 3 and variable.sizes[dimension] == 1:
            variable = variable.squeeze(dimension)
    if variable.ndim != 3:
        raise UnreadableFileError(
            f"{variable.name} has the axes {tuple(a for a in variable.dims if a != '_time')}. "
            "Select one member or level, so that time, y and x remain."
        )
    return variable, clocks


def stated_times(clocks: list[xr.DataArray], dataset: xr.Dataset) -> tuple[Times, Any] | None:
    """Return each frame's end, and its period in seconds or None.

    None if the file states neither.
    """
    for clock in clocks:
        for name in (clock.attrs.get("bounds"), f"{clock.name}_bnds", f"{clock.name}_bounds"):
            name = name or clock.encoding.get("bounds")
            if name in dataset.variables and dataset[name].dtype.kind == "M":
                edges = _values(dataset[name].transpose(*clock.dims, ...)).reshape(-1, 2)
                return _spans(edges.min(axis=1), edges.max(axis=1))
    roles: dict[str, Times] = {}
    for clock in sorted(clocks, key=_rank):
        roles.setdefault(_role(clock), _values(clock))
    if "time" in roles and "start" in roles and (roles["time"] <= roles["start"]).all():
        del roles["start" if "end" not in roles else "time"]
    if len(roles) > 1:
        return _spans(roles.get("start", roles.get("time")), roles.get("end", roles.get("time")))
    times = next(iter(roles.values()), None)
    if times is not None and len(times) > 1:
        return times, None
    # KNMI's `time` is the start of the period that `product` describes.
    product = dataset["product"].attrs if "product" in dataset else {}
    stated = stated_time(product) or stated_time(dataset.attrs)
    if stated and times is not None:
        # Attributes outlive slicing, so they count only if the frame lies at one of their ends.
        ends = stated[0] - np.array([0, stated[1] or 0], "timedelta64[s]")
        stated = stated if times[0] in ends else None
    if stated:
        return np.array([stated[0]]), stated[1]
    return None if times is None else (times, None)


def _values(clock: xr.DataArray) -> Times:
    return whole_seconds(np.ravel(clock.values))


def _spans(starts: Any, ends: Any) -> tuple[Times, Any]:
    periods = (ends - starts).astype(np.int64)
    return ends, periods if periods.any() else None


def _role(clock: xr.DataArray) -> str:
    """Say whether a time variable holds the "start" or the "end" of a period, or just a "time"."""
    for label in (str(clock.name).lower(), str(clock.attrs.get("long_name", "")).lower()):
        if START.search(label) or END.search(label):
            return "end" if END.search(label) else "start"
    return "time"


def _rank(clock: xr.DataArray) -> tuple[bool, ...]:
    """Sort the valid time before the time axis, and that before any other time variable."""
    named = clock.attrs.get("standard_name") == "time"
    return "valid" not in str(clock.name).lower(), not named, clock.name != "time"


def issue_time(dataset: xr.Dataset, clocks: list[xr.DataArray]) -> np.datetime64 | None:
    """Return the issue time of a forecast, or None for observations."""
    for variable in dataset.variables.values():
        if variable.attrs.get("standard_name") == REFERENCE:
            issued = np.unique(whole_seconds(np.atleast_1d(variable.values)))
            if len(issued) > 1:
                raise UnreadableFileError("it holds several forecasts. Keep one to a file.")
            return np.datetime64(issued[0], "s")
    if clocks and str(dataset.attrs.get("source")).startswith("pysteps"):
        return parse_time(clocks[0].encoding["units"].partition("since")[2], "time")
    return None
