"""HDF5 with one dataset per frame, named YYYYMMDDHHMM: RainNet's RYDL and rainymotion's data."""

import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from raincast.radar.containers import Blob
from raincast.radar.formats.radolan import radolan_grid
from raincast.radar.frame import Contents, Frame
from raincast.radar.grid import Grid
from raincast.radar.options import ReadOptions, undecided
from raincast.radar.times import Times
from raincast.radar.units import Unit, parse_unit

STAMP = re.compile(r"\d{12}")
RY_SHAPE = (900, 900)


def recognises(blob: Blob) -> bool:
    """Say whether `blob` is HDF5 whose datasets are named by time."""
    return blob.hdf5 is not None and any(STAMP.fullmatch(name) for name in blob.hdf5)


def frames(blob: Blob, options: ReadOptions) -> Iterator[Frame]:
    """Decode each of the file's frames to mm/h."""
    file = blob.hdf5
    assert file is not None
    unit = parse_unit(options.unit or "") or Unit("depth")
    interval_s = options.step_s or 300
    names, times = _stamps(file)
    wanted = options.wanted(times)
    for number in wanted:
        values = file[names[number]]
        grid = _grid(values.shape, options)
        rate = options.to_rate(values[()], unit, interval_s)
        rate = rate if options.row0 == "north" else rate[::-1]
        yield Frame(times[number], rate, grid, interval_s, in_file=len(wanted))


def contents(blob: Blob, options: ReadOptions) -> Contents:
    """List the file's frames, without decoding them."""
    assert blob.hdf5 is not None
    names, times = _stamps(blob.hdf5)
    return Contents(times, blob.hdf5[names[0]].size)


def _stamps(file: Any) -> tuple[list[str], Times]:
    names = sorted(filter(STAMP.fullmatch, file))
    return names, pd.to_datetime(names, format="%Y%m%d%H%M").to_numpy("datetime64[s]")


def _grid(shape: tuple[int, int], options: ReadOptions) -> Grid:
    if shape == RY_SHAPE:
        return radolan_grid(*RY_SHAPE)
    if options.cell_km is None or options.row0 is None:
        raise undecided("cell_km", "row0", found=f"its frames of {shape} are not on the RY grid")
    return Grid(*shape, options.cell_km * 1000, options.cell_km * 1000)
