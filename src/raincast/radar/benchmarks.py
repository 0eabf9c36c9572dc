"""Read SEVIR, Shanghai-2020 and HKO-7 in the layouts in which they are published."""

import io
import logging
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import cv2
import h5py
import numpy as np
import pandas as pd

from raincast.errors import DataError, UnreadableFileError
from raincast.radar.containers import Blob
from raincast.radar.frame import Frame
from raincast.radar.grid import Grid
from raincast.radar.options import ReadOptions
from raincast.radar.score_units import UNITS

log = logging.getLogger(__name__)

UNDATED = np.datetime64(0, "s")
SEVIR_NO_DATA = 255
CATALOG_COLUMNS = ["id", "img_type", "file_name", "file_index", "time_utc", "pct_missing"]
HKO_NAME = re.compile(r"RAD(\d{12})\.png")


def sevir_frames(files: Sequence[Path], options: ReadOptions) -> Iterator[Frame]:
    """Yield the frames of the catalogue's complete events, each named by its time and id."""
    by_name = {path.name: path for path in files}
    if "CATALOG.csv" not in by_name:
        raise DataError("SEVIR needs the folder that holds CATALOG.csv and the files of `vil`.")
    try:
        catalog = pd.read_csv(by_name["CATALOG.csv"], usecols=CATALOG_COLUMNS, dtype={"id": str})
        catalog["time"] = pd.to_datetime(catalog["time_utc"], utc=True, format="mixed")
    except ValueError as error:
        raise DataError(f"Cannot read {by_name['CATALOG.csv']}: {error}") from error
    # The authors' reader drops every row of an id that is listed twice.
    events = catalog.query("img_type == 'vil'").drop_duplicates("id", keep=False)
    events = events.query("pct_missing == 0").sort_values(["time", "id"])
    events = events.assign(path=events["file_name"].map(lambda name: by_name.get(Path(name).name)))
    if absent := events["path"].isna().sum():
        first = events.loc[events["path"].isna(), "file_name"].iloc[0]
        log.warning(
            "%d events of the catalogue are left out: %s and others are absent.", absent, first
        )
    with ExitStack() as stack:
        opened = {path: stack.enter_context(_hdf5(path)) for path in set(events["path"].dropna())}
        for event in events.dropna(subset="path").itertuples():
            codes = np.moveaxis(_entry(opened[event.path], "vil", event.file_index), -1, 0)
            values = np.where(codes == SEVIR_NO_DATA, np.float32("nan"), codes)
            name = f"{event.time:%Y-%m-%dT%H:%M} {event.id} {event.file_index}"
            for image in values[:, ::-1]:  # its first row is south
                yield _frame(image, name, options)


def shanghai_frames(files: Sequence[Path], options: ReadOptions) -> Iterator[Frame]:
    """Yield the frames of both groups' events, each named as in "test/12"."""
    paths = [path for path in files if h5py.is_hdf5(path)]
    if len(paths) != 1:
        raise DataError(f"Shanghai-2020 is one HDF5 file, and data.path names {len(paths)}.")
    with _hdf5(paths[0]) as file:
        for group in (group for group in ("train", "test") if f"{group}/all_len" in file):
            for number in range(int(np.ravel(_entry(file, f"{group}/all_len", ()))[0])):
                codes = _entry(file, f"{group}/{number}", ())
                for image in codes.reshape(-1, *codes.shape[-2:]):
                    yield _frame(image / 255 * 90, f"{group}/{number}", options)


EVENT_READERS = {"sevir": sevir_frames, "shanghai": shanghai_frames}


def is_hko7(blob: Blob) -> bool:
    """Say whether `blob` is named as a frame of HKO-7."""
    return HKO_NAME.fullmatch(Path(blob.name).name) is not None


def hko7_frame(blob: Blob, options: ReadOptions) -> Frame:
    """Decode one frame, with no data wherever its mask is false, unless it is `unmasked`."""
    from PIL import Image

    path = Path(blob.name)
    codes = np.asarray(Image.open(io.BytesIO(blob.content)).convert("L"), np.float32)
    beside = path.with_suffix(".mask")
    apart = Path(*(f"{part}_mask" if part == "radarPNG" else part for part in beside.parts))
    if (mask := next(filter(Path.exists, (beside, apart)), None)) is None:
        raise UnreadableFileError(f"its mask {apart} is absent.")
    is_valid = np.frombuffer(zlib.decompress(mask.read_bytes()), bool).reshape(codes.shape)
    time = pd.to_datetime(path.stem.removeprefix("RAD"), format="%y%m%d%H%M%S").to_datetime64()
    return _frame(
        np.where(is_valid | bool(options.unmasked), codes, np.nan), blob.name, options, time
    )


def _frame(values: Any, source: str, options: ReadOptions, time: Any = UNDATED) -> Frame:
    """Shrink a frame to `options.size` in its own unit, as papers do, and then convert it."""
    metres = 1000 * (options.cell_km or 1)
    if options.size and max(values.shape) > options.size:
        metres *= len(values) / options.size
        values = cv2.resize(values.astype(float), (options.size, options.size))
    rate = UNITS[str(options.benchmark)].to_rate(values)
    grid = Grid(*values.shape[:2], metres, metres)  # type: ignore[call-arg]
    return Frame(time.astype("datetime64[s]"), rate, grid, options.step_s, source=source)


def _hdf5(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        raise DataError(f"Cannot read {path}: it is truncated or no HDF5 file.") from error


def _entry(file: h5py.File, name: str, index: Any) -> Any:
    try:
        return np.asarray(file[name][index])
    except (KeyError, IndexError, OSError) as error:
        raise DataError(f"Cannot read {name} in {file.filename}: {error}") from error
