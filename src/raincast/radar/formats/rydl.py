"""HDF5 with one dataset per frame, named YYYYMMDDHHMM: RainNet's RYDL and rainymotion's data."""

import re
from collections.abc import Iterator

from raincast.radar.containers import Blob
from raincast.radar.formats.radolan import radolan_grid
from raincast.radar.frame import Frame
from raincast.radar.grid import Grid
from raincast.radar.options import ReadOptions, undecided
from raincast.radar.times import parse_time
from raincast.radar.units import Unit, parse_unit

STAMP = re.compile(r"\d{12}")
RY_SHAPE = (900, 900)


def recognises(blob: Blob) -> bool:
    return blob.hdf5 is not None and any(STAMP.fullmatch(name) for name in blob.hdf5)


def frames(blob: Blob, options: ReadOptions) -> Iterator[Frame]:
    file = blob.hdf5
    assert file is not None
    unit = parse_unit(options.unit or "") or Unit("depth")
    interval_s = options.step_s or 300
    names = sorted(filter(STAMP.fullmatch, file))
    for name in names:
        grid = _grid(file[name].shape, options)
        rate = options.to_rate(file[name][()], unit, interval_s)
        rate = rate if options.row0 == "north" else rate[::-1]
        yield Frame(parse_time(name, "dataset"), rate, grid, interval_s, in_file=len(names))


def _grid(shape: tuple[int, int], options: ReadOptions) -> Grid:
    if shape == RY_SHAPE:
        return radolan_grid(*RY_SHAPE)
    if options.cell_km is None or options.row0 is None:
        raise undecided("cell_km", "row0", found=f"its frames of {shape} are not on the RY grid")
    return Grid(*shape, options.cell_km * 1000, options.cell_km * 1000)
