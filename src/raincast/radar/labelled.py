"""A user's DataArray in raincast's convention."""

import numpy as np
import xarray as xr

from raincast.radar.cf_grid import north_up
from raincast.radar.frame import Frame
from raincast.radar.options import ReadOptions
from raincast.radar.times import whole_seconds


def frames_of(field: xr.DataArray, count: int, until: np.datetime64 | None) -> list[Frame]:
    """The last `count` that are not after `until`."""
    field = field.transpose("time", ...).sel(time=slice(None, until))[-count:]
    field, grid = north_up(field, field.to_dataset(name="rain"), ReadOptions())
    times = whole_seconds(field["time"].values)
    return [Frame(time, rate, grid) for time, rate in zip(times, field.values, strict=True)]
