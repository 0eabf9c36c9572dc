"""Read radar files of any supported format into one DataArray."""

import logging
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import reduce
from pathlib import Path
from typing import cast

import numpy as np
import xarray as xr

from raincast.archive.backend import open_store
from raincast.archive.events import event_frames
from raincast.archive.sample import sample_store
from raincast.archive.sources import SAMPLE
from raincast.archive.store import FrameStore
from raincast.errors import UnreadableFileError
from raincast.machine.files import INDEX_NAME, is_store
from raincast.machine.memory import available_bytes, require_memory
from raincast.radar.containers import Source, find_files
from raincast.radar.frame import Frame, Product, as_field, firsts
from raincast.radar.options import ReadOptions
from raincast.radar.scan import Stray, no_frames, scan_observations
from raincast.radar.times import future_warning, on_their_steps, time_step

log = logging.getLogger(__name__)

LAZILY = "Run `raincast ingest` on it and read the store, which is lazy; or set `box`."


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
    scale: Sequence[float] | None = None,
    nodata: float | None = None,
    box: Sequence[float] | None = None,
    separate_events: bool | None = None,
    crs: str | None = None,
    axes: Sequence[str] | None = None,
) -> xr.DataArray:
    """Read radar data as rain rates.

    The format and the compression are recognised by content. A frame store is read lazily, and
    anything else is loaded. Files that are not radar data are passed over, and of two frames with
    one time the first with data is kept. The keyword arguments are needed only for what a file
    leaves open, and an error then names the one to set.

    Args:
        source: A file, folder, glob, tar or zip, a frame store, or a list of them.
            "raincast:sample" is the sample, which is downloaded on first use.
        unit: The unit of the values, such as "mm", "mm/h" or "dBZ".
        step_min: The minutes that a frame covers.
        start: The time of the first frame.
        times: The time of every frame.
        row0: Whether the first row is "north" or "south".
        cell_km: The grid spacing.
        variable: Which of several variables or bands is the rain.
        zr: (a, b) of Z = a R^b; by default (256, 1.42) for RADOLAN, and (200, 1.6) otherwise.
        scale: (gain, offset) of an image, whose values are gain x code + offset.
        nodata: An image's code for no data.
        box: Take only the cells of (south, west, north, east), in degrees.
        separate_events: The files hold undated events. Each gets made-up times on a day of its own.
        crs: The projection of the file's x and y, such as "EPSG:3006" or a PROJ string.
        axes: The order of a bare array's axes, as in ["event", "y", "x", "time"].

    Returns:
        Rain rates in mm/h as (time, y, x). NaN is no data, row 0 is north, and times are UTC at the
        end of each interval.

    Raises:
        DataError: There is no frame, a file is damaged, or the frames would not fit into memory.
        ConfigError: A file leaves open something that no argument settles.
    """
    options = ReadOptions(
        unit=unit,
        step_min=step_min,
        start=start,
        times=None if times is None else [str(time) for time in times],
        row0=row0,
        cell_km=cell_km,
        variable=variable,
        zr=zr,
        scale=scale,
        nodata=nodata,
        box=box,
        separate_events=separate_events,
        crs=crs,
        axes=axes,
    )
    if isinstance(source, str) and source == SAMPLE:
        source = sample_store()
    if is_store(source):
        field = open_store(cast(Path, source))
        return field if box is None else field[:, *FrameStore(cast(Path, source)).grid.window(box)]
    files = [path for path in find_files(source) if path.name != INDEX_NAME]
    options, frames, hint = options.for_files(files), list[Frame](), ""
    # Stacking copies the frames once.
    room, unread = available_bytes() / 2, Counter(path.suffix for path in files)
    name = source if isinstance(source, str | os.PathLike) else "The source"
    for path in files[:1] if separate_events else files:
        before, unread[path.suffix] = len(frames), unread[path.suffix] - 1
        for finding in (
            event_frames(files, options) if separate_events else scan_observations(path, options)
        ):
            if isinstance(finding, UnreadableFileError):
                raise finding
            if isinstance(finding, Stray):
                hint = hint or finding.hint
                continue
            frames.append(finding)
            count = max(len(frames), before + finding.in_file) + unread[path.suffix]
            what = f"{name}, with about {count:,} frames of {finding.rate.shape},"
            require_memory(what, count * finding.rate.nbytes, LAZILY, room)
    if not frames:
        raise no_frames(source, hint)
    if warning := future_warning(max(frame.time for frame in frames)):
        log.warning(warning)
    return stack_frames(frames)


def stack_frames(frames: Iterable[Frame]) -> xr.DataArray:
    """Stack `frames` of one product as a DataArray, sorted by time and without duplicates."""
    frames = list(frames)
    stamps = on_their_steps(np.array([frame.time for frame in frames], "datetime64[s]"))
    in_order = (Product.of(frames[number]) for number in np.argsort(stamps, kind="stable"))
    product = reduce(Product.joined, in_order)
    is_repeated = len(np.unique(stamps)) < len(stamps)
    kept = firsts(stamps, np.array([is_repeated and frame.is_blank for frame in frames]))
    times, rate = stamps[kept], np.stack([frames[number].rate for number in kept])
    return as_field(
        rate, times, product.grid, time_step(times, product.interval_s, product.usual_s)
    )
