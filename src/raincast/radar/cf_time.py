"""The time axis of a CF variable: each frame's end and period, and a forecast's issue time."""

import re
import warnings
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from raincast.errors import UnreadableFileError
from raincast.radar.periods import END, START, stated_time
from raincast.radar.times import Times, parse_time, utc_times, whole_seconds
from raincast.radar.zones import parse_zone, split_zone

REFERENCE = "forecast_reference_time"
ISSUE_NAMES = (REFERENCE, "reftime", "reference_time", "init_time", "issue_time")
LEAD_NAMES = ("lead_time", "leadtime", "lead", "step", "forecast_period", "prediction_timedelta")
ZONE_KEY = re.compile(r"(?i)(time_?zone|tz)$")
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
        if clock.dtype.kind == "M"
        if clock.size == 1 or (clock.ndim == 1 and clock.dims[0] in variable.dims)
    ]
    if clocks and all(map(_is_issue_time, clocks)):  # the valid times follow from the lead times
        clocks = [forecast_clocks(dataset, variable)[1].rename("valid_time")]
    clocks = [clock for clock in clocks if not _is_issue_time(clock)]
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


def decoded_times(stored: xr.Dataset, *, values_too: bool = True) -> xr.Dataset:
    """Decode a dataset by the CF conventions, with its times in UTC whatever zone it states.

    Unless `values_too`, packed values are left as they are.
    """
    stored = stored.copy()
    for name, variable in stored.variables.items():
        unit, since, reference = str(variable.attrs.get("units", "")).partition(" since ")
        if since:
            reference, zone = split_zone(reference)
            if words := re.fullmatch(r"(\S+) +([A-Z].*|[-+].*)", reference):  # a date alone
                reference, zone = f"{words[1]} 00:00:00", words[2]
            attributes = {**stored.attrs, **variable.attrs}
            zone = zone or next((str(v) for k, v in attributes.items() if ZONE_KEY.match(k)), "")
            offset = f"{datetime.now(parse_zone(zone, f'the variable {name}')):%z}" if zone else ""
            offset = "" if offset in ("", "+0000") else f" {offset[:3]}:{offset[3:]}"
            variable.attrs["units"] = f"{unit} since {reference}{offset}"
    with warnings.catch_warnings(action="ignore"):
        decoded = xr.decode_cf(stored, decode_timedelta=False)
    if values_too:
        return decoded
    fields = [name for name, v in decoded.data_vars.items() if v.ndim > 1 and v.dtype.kind != "M"]
    return decoded.assign({name: stored[name].variable for name in fields})


def _is_issue_time(variable: xr.DataArray) -> bool:
    return variable.attrs.get("standard_name") == REFERENCE or variable.name in ISSUE_NAMES


def forecast_clocks(dataset: xr.Dataset, field: xr.DataArray) -> tuple[Any, Any]:
    """Return when each (y, x) of `field` was issued and is valid, as two like DataArrays.

    Any two of issue, lead and valid time give the third. With valid times alone, each field
    counts as issued when it is valid. With no times at all, both results are None.
    """
    labels = [dataset[n] for n in dataset.variables if set(dataset[n].dims) <= set(field.dims)]
    clocks = [
        xr.DataArray(stamps, dims=label.dims, name=label.name, attrs=label.attrs)
        for label in labels
        if (stamps := utc_times(label)) is not None
    ]
    issues = [clock for clock in clocks if _is_issue_time(clock)]
    times = sorted((c for c in clocks if not _is_issue_time(c)), key=lambda c: (-c.ndim, _rank(c)))
    leads = [_duration(label) for label in labels if _is_lead_time(label)]
    if leads and times and not issues:
        if set(leads[0].dims) <= set(times[0].dims):
            issues = [times[0] - leads[0]]
        else:  # as cfgrib names them, the time is the issue time
            issues, times = times[:1], []
    if issues and leads and not times:
        times = [issues[0] + leads[0]]
    if times and not issues and str(dataset.attrs.get("source")).startswith("pysteps"):
        units = dataset[times[0].name].encoding["units"]
        issues = [xr.DataArray(parse_time(units.partition("since")[2], "time"))]
    if not issues and not times:
        return None, None
    issued, valid = xr.broadcast((issues or times)[0], (times or issues)[0])
    return issued, valid.transpose(*issued.dims)


def _is_lead_time(variable: xr.DataArray) -> bool:
    if variable.attrs.get("standard_name") == "forecast_period":
        return True
    has_unit = variable.dtype.kind == "m" or "units" in variable.attrs
    return variable.name in LEAD_NAMES and has_unit and variable.dtype.kind in "mfiu"


def _duration(lead: xr.DataArray) -> xr.DataArray:
    if lead.dtype.kind == "m":
        return xr.DataArray(lead.values, dims=lead.dims)
    unit = str(lead.attrs.get("units", "")).lower()
    try:
        return xr.DataArray(lead.values * pd.Timedelta(1, unit).to_timedelta64(), dims=lead.dims)  # type: ignore[arg-type]
    except ValueError:
        raise UnreadableFileError(f"its {lead.name} has the unit {unit!r}. Use minutes.") from None


def issue_time(dataset: xr.Dataset, field: xr.DataArray) -> np.datetime64 | None:
    """Return the issue time of a forecast, or None if no field is valid after it was issued."""
    issued, valid = forecast_clocks(dataset, field)
    if issued is None or not (valid > issued).any():
        return None
    if len(issues := np.unique(whole_seconds(issued.values))) > 1:
        raise UnreadableFileError(
            "it is a set of forecasts. Score it with `raincast evaluate +forecasts.NAME=PATH`."
        )
    return np.datetime64(issues[0], "s")
