"""The frame store: a folder of segments, and one index that says which of them count."""

import json
import os
import zipfile
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from functools import cached_property, lru_cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (registers the zstd filter)
import numpy as np
from numpy.typing import NDArray

from raincast.archive.index import RECORD, Records
from raincast.errors import DataError
from raincast.machine.files import INDEX_NAME, atomic_path
from raincast.radar.frame import RATE, IntervalSpan, Product
from raincast.radar.grid import Grid
from raincast.radar.times import Times, on_their_steps, time_step
from raincast.radar.units import Field, possible

FORMAT_VERSION = 1
SEGMENT_FOLDER = "frames"
Window = tuple[slice, slice]
WHOLE = (slice(None), slice(None))


@dataclass
class Index:
    """A store's index: its `records` by time, and the fingerprints of the `sources` read whole."""

    product: Product | None = None
    zr: list[float] | None = None
    segments: list[str] = field(default_factory=list)
    records: Records = field(default_factory=lambda: np.empty(0, RECORD))
    sources: NDArray[np.uint64] = field(default_factory=lambda: np.empty(0, np.uint64))
    # Of a store of separate events: each one's name, in the order of their made-up times.
    events: list[str] = field(default_factory=list)

    @classmethod
    def load(cls, store: Path) -> "Index":
        """Read the index of `store`."""
        try:
            with np.load(store / INDEX_NAME) as file:
                header = json.loads(str(file["header"]))
                if header["format_version"] > FORMAT_VERSION:
                    raise DataError(
                        f"{store} has store format {header['format_version']}, and this raincast "
                        f"reads up to {FORMAT_VERSION}. Upgrade raincast."
                    )
                records = file["records"]
                product = _product(header, records) if header["product"] else None
                contents = (header["segments"], records, file["sources"], header.get("events", []))
                return cls(product, header["zr"], *contents)
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise DataError(
                f"The index of {store} is damaged ({error}). Rebuild it with "
                f"`raincast ingest source={store / SEGMENT_FOLDER} store=NEW`."
            ) from error

    def save(self, store: Path) -> None:
        """Replace the index of `store`, atomically."""
        product: dict[str, Any] = asdict(self.product) if self.product else {}
        # Beside the product, where a reader that does not know them passes them over.
        timing: dict[str, Any] = {
            key: product.pop(key) for key in ("usual_s", "eras") if key in product
        }
        header: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "product": product or None,
            **timing,
            "zr": self.zr,
            "segments": self.segments,
            "events": self.events,
        }
        with atomic_path(store / INDEX_NAME) as partial, partial.open("wb") as file:
            np.savez(file, header=json.dumps(header), records=self.records, sources=self.sources)


def _product(header: dict[str, Any], records: Records) -> Product:
    stored = header["product"]
    eras = tuple(IntervalSpan(*era) for era in header.get("eras", ()))
    if not eras and (interval_s := stored["interval_s"]) and len(records):
        first, last = records["time"][[0, -1]].astype(np.int64).tolist()
        eras = (IntervalSpan(first - interval_s, last, interval_s, stored["source"]),)
    grid = Grid(**stored["grid"])
    return Product(grid, stored["interval_s"], stored["source"], header.get("usual_s"), eras)


# Above this, h5py's slower set-up for reading in place is repaid by saving a copy.
LARGE_WINDOW_CELLS = 200_000


class FrameStore:
    """Reads frames by number, oldest first. It holds no open file, so it forks and pickles."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser().absolute()
        index = Index.load(self.path)
        if index.product is None or not len(index.records):
            raise DataError(f"The store {self.path} has no frames yet. Run `raincast ingest`.")
        self.grid, self.interval_s = index.product.grid, index.product.interval_s
        self.usual_s, self.records, self.segments = (
            index.product.usual_s,
            index.records,
            index.segments,
        )
        self.events, stamps = index.events, self.records["time"]
        if (regular := on_their_steps(stamps)) is not stamps:
            self.records["time"] = regular
            self.records = self.records[np.unique(regular, return_index=True)[1]]

    def __len__(self) -> int:
        return len(self.records)

    @property
    def times(self) -> Times:
        """The time of each frame."""
        return self.records["time"]

    @cached_property
    def step_s(self) -> int | None:
        """The time step in seconds, or None if one frame does not show it."""
        return time_step(self.times, self.interval_s, self.usual_s)

    @cached_property
    def event_numbers(self) -> NDArray[np.intp] | None:
        """The number of each frame's event, or None unless the store holds separate events."""
        if not self.events:
            return None
        return np.cumsum(
            np.diff(self.times, prepend=self.times[0]).astype(int) > (self.step_s or 0)
        )

    @property
    def identity(self) -> str:
        """A digest of the frames' times and statistics, the same wherever they were ingested."""
        digest = sha256()
        for column in ("time", "valid", "mean", "wet"):
            digest.update(self.records[column].tobytes())
        return digest.hexdigest()[:16]

    def read(self, numbers: Iterable[int], window: Window = WHOLE) -> Field:
        """Read the frames with these `numbers` as (time, y, x). Only `window` is decompressed."""
        records = self.records[list(numbers)]
        shape = [len(range(size)[part]) for size, part in zip(self.grid.shape, window, strict=True)]
        frames = np.empty((len(records), *shape), np.float32)
        for frame, record in zip(frames, records, strict=True):
            path = f"{self.path}/{SEGMENT_FOLDER}/{self.segments[record['segment']]}"
            try:
                segment, place = _open(path, os.getpid()), (record["position"], *window)
                if frame.size > LARGE_WINDOW_CELLS:
                    segment.read_direct(frame, place)
                else:
                    frame[...] = segment[place]
            except OSError as error:
                raise DataError(
                    f"{path} is missing or damaged. Restore it, or ingest into a new store."
                ) from error
        return possible(frames)  # earlier releases stored fill values as rain


# Enough for one sequence. Each further open file was measured to keep 10 MiB from being freed.
@lru_cache(maxsize=2)
def _open(path: str, process: int) -> Any:
    """Open a segment, once for each `process`: a forked worker must not use its parent's handle."""
    return h5py.File(path, "r", locking=False, rdcc_nbytes=0)[RATE]


def close_segments() -> None:
    """Close the open segments, since HDF5 will not open a file in a second way at once."""
    _open.cache_clear()
