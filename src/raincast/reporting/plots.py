"""`raincast.plot` and `raincast.animate`: maps of rain, probabilities and members."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from raincast.errors import ConfigError, DataError
from raincast.machine.files import write_atomically
from raincast.radar.frame import RATE
from raincast.radar.labelled import Labelled, member_axis
from raincast.radar.times import Times
from raincast.radar.units import possible, unmasked
from raincast.reporting import maps
from raincast.reporting.maps import MapSeries

Fields = xr.DataArray | xr.Dataset | np.ndarray
MOST_PANELS, COLUMNS, MOST_MEMBERS = 12, 4, 4


def plot(fields: Fields | Mapping[str, Fields], *, size: float = 2.8) -> Figure:
    """Draw maps of rain rates, exceedance probabilities or ensemble members.

    No data is grey. Where the grid has a place, the `maps` extra adds coastlines and borders.

    Args:
        fields: A field (y, x), or (time, y, x) for a panel at each of up to 12 times. Each of up to
            four members, and each threshold, gets a row at up to four times. So does each entry of
            a dict, at the valid times that they share. A Dataset stands for its rain rate.
        size: The width of one map, in inches.

    Returns:
        A matplotlib Figure, which a notebook shows and `savefig` writes.

    Raises:
        DataError: A field has other axes, or those of a dict share no valid time.

    Examples:
        >>> rain = np.ones((2, 50, 60))
        >>> figure = plot({"forecast": rain, "observed": 2 * rain})
        >>> figure.axes[2].get_title().splitlines()
        ['observed', 'frame 1']
    """
    series = _aligned(fields)
    count, most = len(series[0].fields), COLUMNS if series[1:] else MOST_PANELS
    shown = np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
    panels = [(one, int(index)) for one in series for index in shown]
    width = len(shown) if series[1:] and count > 1 else COLUMNS
    return maps.draw([panels[n : n + width] for n in range(0, len(panels), width)], size)


def animate(
    fields: Fields | Mapping[str, Fields], path: str | os.PathLike[str], *, seconds: float = 0.35
) -> None:
    """Write an animation of the maps that `plot` draws.

    Args:
        fields: Fields (time, y, x), as for `plot`. Several are shown side by side.
        path: The GIF to write.
        seconds: How long each time is shown.

    Raises:
        ConfigError: The path does not end in .gif.
        DataError: As for `plot`.
    """
    if not os.fspath(path).lower().endswith(".gif"):
        raise ConfigError(f"An animation is a GIF, so {path} must end in .gif.")
    write_atomically(os.fspath(path), maps.gif(_aligned(fields), seconds))


def _aligned(fields: Any) -> list[MapSeries]:
    """Return a series for each name, member and threshold, all at the same times."""
    is_named = isinstance(fields, Mapping) and not isinstance(fields, xr.Dataset)
    named = fields if is_named else {"": fields}
    stacks = [stack for name, field in named.items() for stack in _stacks(str(name), field)]
    if not stacks:
        raise DataError("There is nothing to draw.")
    times = [labelled.times for _, labelled in stacks]
    if any(axis is None for axis in times) or all(len(x.field) == 1 for _, x in stacks):
        count = min(len(labelled.field) for _, labelled in stacks)
        return [_series(name, labelled, np.arange(count)) for name, labelled in stacks]
    shared: Times = np.array(sorted(set.intersection(*(set(axis) for axis in times))))  # type: ignore[arg-type]
    if not len(shared):
        raise DataError("The fields share no valid time. Select the same times in each.")
    return [
        _series(name, labelled, np.array([list(axis).index(time) for time in shared]))  # type: ignore[arg-type]
        for (name, labelled), axis in zip(stacks, times, strict=True)
    ]


def _stacks(name: str, field: Any) -> Iterator[tuple[str, Labelled]]:
    """Split a field into named (time, y, x) stacks."""
    if isinstance(field, xr.Dataset):
        field = field.set_coords([n for n in ("crs",) if n in field])
        field = field[RATE if RATE in field else next(iter(field.data_vars))]
    if not isinstance(field, xr.DataArray):
        field = xr.DataArray(unmasked(field))
        field = field.rename(dim_0="member") if field.ndim == 4 else field
    prefix = f"{name}, " if name else ""
    if axis := member_axis(field):
        for number in range(min(field.sizes[axis], MOST_MEMBERS)):
            yield from _stacks(f"{prefix}member {number}", field.isel({axis: number}, drop=True))
    elif "threshold" in field.dims:
        for level in field.transpose("threshold", ...):
            yield from _stacks(name, level)
    elif field.ndim in (2, 3):
        if "threshold" in field.coords:
            name = f"{prefix}at least {float(field['threshold']):g} mm/h"
            field = field.assign_attrs(units="1")
        yield name, Labelled(field if field.ndim == 3 else field.expand_dims("time"))
    else:
        raise DataError(f"A field to draw must be (y, x) or (time, y, x), not {field.dims}.")


def _series(name: str, labelled: Labelled, numbers: Any) -> MapSeries:
    field, times = labelled.field, labelled.times
    is_probability = field.attrs.get("units") == "1"
    if is_probability:  # no conversion, but the same orientation
        labelled = Labelled(field.assign_attrs(units="mm/h"))
    if times is None:
        captions = [f"frame {number + 1}" if len(field) > 1 else "" for number in numbers]
    else:
        issued = field.coords.get("forecast_reference_time")
        leads = None if issued is None else (times - issued.values) / np.timedelta64(1, "m")
        captions = [maps.caption(times[n], None if leads is None else leads[n]) for n in numbers]
    return MapSeries(
        name, possible(labelled.rate(numbers)), captions, labelled.grid, is_probability
    )
