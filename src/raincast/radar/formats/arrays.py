"""NumPy's .npy and .npz, which say nothing about themselves."""

import io
import logging
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from raincast.errors import ConfigError, UnreadableFileError
from raincast.radar.containers import Blob, is_npz
from raincast.radar.frame import Frame
from raincast.radar.grid import Grid
from raincast.radar.options import AXES, ReadOptions, undecided
from raincast.radar.periods import given_times, periods_of
from raincast.radar.units import parse_unit

log = logging.getLogger(__name__)


def recognises(blob: Blob) -> bool:
    """Say whether `blob` is a .npy or .npz file."""
    return blob.head.startswith(b"\x93NUMPY") or is_npz(blob)


def frames(blob: Blob, options: ReadOptions) -> Iterator[Frame]:
    """Decode each of the file's frames to mm/h."""
    unit = parse_unit(options.unit or "")
    needed = ["unit", "row0", "cell_km"] + ([] if options.times else ["start", "step_min"])
    missing = [key for key in needed if getattr(options, key) is None]
    if missing or unit is None or options.cell_km is None:
        raise undecided(*missing, found="a NumPy file holds bare numbers")
    values = load(blob, options.variable)
    if values.ndim not in (2, 3) or values.dtype.kind not in "fiu":
        raise UnreadableFileError(
            f"it holds {values.dtype} {values.shape}, not (time, y, x). For (event, time, y, x), "
            "set read.separate_events=true."
        )
    values = values.transpose(axis_order(values.shape, options, blob.name))
    values = values.reshape(-1, *values.shape[-2:])
    grid = Grid(values.shape[1], values.shape[2], options.cell_km * 1000, options.cell_km * 1000)
    times = given_times(len(values), blob, options)[0]
    periods = periods_of(times, None, unit, options)
    for time, image, (interval_s, _) in zip(times, values, periods, strict=True):
        rate = options.decode(np.asarray(image), unit, interval_s)
        rate = rate if options.row0 == "north" else rate[::-1]
        yield Frame(time, rate, grid, interval_s, in_file=len(times))


def axis_order(shape: tuple[int, ...], options: ReadOptions, name: str) -> list[int]:
    """Return the transposition that puts an array's axes into the order (event, time, y, x)."""
    if options.axes is None:
        if len(shape) > 2 and shape[-3] == shape[-2] != shape[-1]:
            log.warning(
                "%s is %s, and is read with y and x last. If time is last, set read.axes, as in "
                "[event,y,x,time].",
                *(name, shape),
            )
        return list(range(len(shape)))
    if len(options.axes) != len(shape):
        raise ConfigError(f"it is {shape}, which does not fit axes={list(options.axes)}.")
    return [list(options.axes).index(axis) for axis in AXES[-len(shape) :]]


def load(blob: Blob, variable: str | None) -> Any:
    """Return the array in a .npy, or the one called `variable` in a .npz."""
    file = blob.seekable()
    if not is_npz(blob):
        return np.load(file, mmap_mode="r" if isinstance(file, Path) else None)
    with zipfile.ZipFile(file) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        variable = variable or (names[0] if len(names) == 1 else None)
        if variable not in names:
            raise undecided("variable", found=f"it holds {', '.join(names)}")
        with archive.open(f"{variable}.npy") as member:
            return np.load(io.BytesIO(Blob(blob.name, b"", stream=member).content))
