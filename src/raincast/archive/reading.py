"""`raincast.read`."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import cast

import numpy as np
import xarray as xr

from raincast.archive.backend import open_store
from raincast.archive.store import INDEX_NAME, is_store
from raincast.errors import DataError, UnreadableFileError
from raincast.radar.containers import Source, find_files
from raincast.radar.frame import Frame, Product, as_field
from raincast.radar.options import ReadOptions
from raincast.radar.scan import FORMAT_NAMES, scan_observations
from raincast.radar.times import time_step


def read(
    source: Source,
    *,
    unit: str | None = None,
    step_min: float | None = None,
    start: str | None = None,
    times: Sequence[str] | None = None,
    row0: str | None = None,
    cell_km: float | None = None,
    variable: str | None = None,
    zr: Sequence[float] | None = None,
) -> xr.DataArray:
    """Read a file, folder, glob, archive, store or list of them as (time, y, x) in mm/h.

    NaN is no data, row 0 is north, and times are UTC at the end of each interval. A store is
    read lazily; anything else is loaded. Stray files are passed over, a damaged one is an error,
    and of two frames with one time the first is kept.

    The settings decide what a file leaves open, and an error names the one that is needed:
    the `unit` of its values, the minutes that a frame covers, the first frame's time or all
    `times`, whether `row0` is "north" or "south", the cell size, and which `variable` is the rain.
    `zr` is (a, b) of Z = a R^b; it defaults to (256, 1.42) for RADOLAN and (200, 1.6) otherwise.
    """
    if is_store(source):
        return open_store(cast(Path, source))
    options = ReadOptions(
        unit=unit,
        step_min=step_min,
        start=start,
        times=None if times is None else [str(time) for time in times],
        row0=row0,
        cell_km=cell_km,
        variable=variable,
        zr=zr,
    )
    frames = []
    for path in find_files(source):
        for finding in scan_observations(path, options) if path.name != INDEX_NAME else ():
            if isinstance(finding, UnreadableFileError):
                raise finding
            if isinstance(finding, Frame):
                frames.append(finding)
    if not frames:
        raise DataError(f"No radar frames in {source}. raincast reads {FORMAT_NAMES}.")
    return stack_frames(frames)


def stack_frames(frames: Iterable[Frame]) -> xr.DataArray:
    by_time: dict[np.datetime64, Frame] = {}
    for frame in frames:
        by_time.setdefault(frame.time, frame)
        product = Product.of(next(iter(by_time.values())))
        product.require_same(Product.of(frame))
    times = np.array(sorted(by_time))
    rate = np.stack([by_time[time].rate for time in times])
    return as_field(rate, times, product.grid, time_step(times, product.interval_s))
