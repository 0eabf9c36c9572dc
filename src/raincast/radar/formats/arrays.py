"""NumPy's .npy and .npz, which say nothing about themselves."""

import io
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from raincast.errors import ConfigError, UnreadableFileError
from raincast.radar.containers import Blob, is_npz
from raincast.radar.frame import Frame
from raincast.radar.grid import Grid
from raincast.radar.options import ReadOptions, undecided
from raincast.radar.times import Times, parse_time, time_step
from raincast.radar.units import parse_unit


def recognises(blob: Blob) -> bool:
    return blob.head.startswith(b"\x93NUMPY") or is_npz(blob)


def frames(blob: Blob, options: ReadOptions) -> Iterator[Frame]:
    unit = parse_unit(options.unit or "")
    needed = ["unit", "row0", "cell_km"] + ([] if options.times else ["start", "step_min"])
    missing = [key for key in needed if getattr(options, key) is None]
    if missing or unit is None or options.cell_km is None:
        raise undecided(*missing, found="a NumPy file holds bare numbers")
    values = _array(blob, options.variable)
    if values.ndim not in (2, 3) or values.dtype.kind not in "fiu":
        raise UnreadableFileError(f"it holds {values.dtype} {values.shape}, not (time, y, x).")
    values = values.reshape(-1, *values.shape[-2:])
    grid = Grid(values.shape[1], values.shape[2], options.cell_km * 1000, options.cell_km * 1000)
    times = _times(len(values), options)
    interval_s = options.step_s or time_step(np.unique(times))
    for time, image in zip(times, values, strict=True):
        rate = options.to_rate(np.asarray(image), unit, interval_s)
        yield Frame(time, rate if options.row0 == "north" else rate[::-1], grid, interval_s)


def _array(blob: Blob, variable: str | None) -> Any:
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


def _times(count: int, options: ReadOptions) -> Times:
    if not options.times:
        step = np.timedelta64(options.step_s, "s")
        return parse_time(options.start, "start") + step * np.arange(count)
    if len(options.times) != count:
        raise ConfigError(f"it holds {count} frames, but `times` lists {len(options.times)}.")
    return np.array([parse_time(time, "times") for time in options.times])
