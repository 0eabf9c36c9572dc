"""The frame store: a folder of segments, and one index that says which of them count."""

import json
import os
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from functools import cached_property, lru_cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (registers the zstd filter)
import numpy as np
from numpy.typing import NDArray

from raincast.archive.decoded import DecodedFrames
from raincast.archive.index import BLOCK, BLOCK_RAIN, RECORD, Records, block_rain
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

    memory: DecodedFrames | None = None
    block_side: float = BLOCK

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

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"memory": None}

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

    @property
    def nbytes(self) -> int:
        """The size of all frames when they are decoded."""
        return 4 * len(self) * self.grid.rows * self.grid.columns

    def keep_in_memory(self) -> None:
        """Let `views` decode each tile only once, for this process and those that it forks."""
        if not self.memory:
            self.memory = DecodedFrames(len(self), self.grid.shape, self._block_rain(0).shape)

    def read(self, numbers: Iterable[int], window: Window = WHOLE) -> Field:
        """Read the frames with these `numbers` as (time, y, x). Only `window` is decompressed."""
        return self._decoded(list(numbers), window)

    def views(self, numbers: Iterable[int], window: Window) -> Iterable[Field]:
        """Do as `read`, but from memory if the frames are kept there. Do not change the result."""
        if self.memory:
            return self.memory.read(list(numbers), window, self._decoded)
        return self._decoded(list(numbers), window)

    def block_rain(self, number: int) -> tuple[NDArray[Any], float]:
        """Return the mean rate in the blocks of one frame, and the side of a block in cells."""
        if self.memory:
            return self.memory.block_rain(number, self._block_rain), self.block_side
        return self._block_rain(number), self.block_side

    def _block_rain(self, number: int) -> NDArray[Any]:
        with self._segment(number) as (segment, position):
            if segment[BLOCK_RAIN] is not None:  # it is optional
                return segment[BLOCK_RAIN][position]
        return block_rain(self.read([number])[0])

    def _decoded(self, numbers: list[int], window: Window) -> Field:
        shape = [len(range(size)[part]) for size, part in zip(self.grid.shape, window, strict=True)]
        frames = np.empty((len(numbers), *shape), np.float32)
        for frame, number in zip(frames, numbers, strict=True):
            with self._segment(number) as (segment, position):
                if frame.size > LARGE_WINDOW_CELLS:
                    segment[RATE].read_direct(frame, (position, *window))
                else:
                    frame[...] = segment[RATE][position, *window]
        return possible(frames)  # a store may hold fill values as rain

    @contextmanager
    def _segment(self, number: int) -> Iterator[tuple[dict[str, Any], int]]:
        """Open the variables of a frame's segment, and give its position in them."""
        record = self.records[number]
        path = f"{self.path}/{SEGMENT_FOLDER}/{self.segments[record['segment']]}"
        try:
            yield _open(path, os.getpid()), record["position"]
        except OSError as error:
            raise DataError(
                f"{path} is missing or damaged. Restore it, or ingest into a new store."
            ) from error


# Enough for one sequence. Each further open file was measured to keep 10 MiB from being freed.
@lru_cache(maxsize=2)
def _open(path: str, process: int) -> dict[str, Any]:
    """Open a segment, once for each `process`: a forked worker must not use its parent's handle."""
    file = h5py.File(path, "r", locking=False, rdcc_nbytes=0)
    return {RATE: file[RATE], BLOCK_RAIN: file.get(BLOCK_RAIN)}


def close_segments() -> None:
    """Close the open segments, since HDF5 will not open a file in a second way at once."""
    _open.cache_clear()
