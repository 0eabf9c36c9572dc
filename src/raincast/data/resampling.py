"""A store with fewer frames or larger cells, made as it is read."""

from typing import Any

import cv2
import numpy as np

from raincast.archive.store import FrameStore, Window
from raincast.errors import ConfigError
from raincast.radar.units import Field


class ResampledStore(FrameStore):
    """Every `thin`-th frame of a store by the clock, in blocks of `coarsen` x `coarsen` cells.

    Frames are left out, not averaged. The index's wet fractions stay those of the original cells.
    """

    def __init__(self, store: FrameStore, *, thin: int = 1, coarsen: int = 1) -> None:
        self.original, self.coarsen = store, coarsen
        self.path, self.segments, self.usual_s = store.path, store.segments, None
        step_s, self.events = store.step_s or 1, store.events
        self.numbers = np.flatnonzero(store.times.astype(np.int64) // step_s % thin == 0)
        if store.event_numbers is not None:
            self.event_numbers = store.event_numbers[self.numbers]
        if coarsen > min(store.grid.shape) or not len(self.numbers):
            raise ConfigError(f"thin={thin} and coarsen={coarsen} leave nothing of {store.path}.")
        self.interval_s, self.records = step_s * thin, store.records[self.numbers]
        for counts in ("valid", "wet"):
            self.records[counts] //= coarsen**2
        self.grid, self.block_side = store.grid.coarsened(coarsen), store.block_side / coarsen

    def _block_rain(self, number: int) -> Any:
        return self.original.block_rain(self.numbers[number])[0]

    def _decoded(self, numbers: Any, window: Window) -> Field:
        numbers = self.numbers[numbers]
        if self.coarsen == 1:
            return self.original.read(numbers, window)
        rows, columns = (range(n)[part] for n, part in zip(self.grid.shape, window, strict=True))
        down, across = (
            slice(r.start * self.coarsen, r.stop * self.coarsen) for r in (rows, columns)
        )
        frames = self.original.read(numbers, (down, across))
        return block_means(frames, self.coarsen)[:, :: rows.step, :: columns.step]


def block_means(frames: Field, side: int) -> Field:
    """Average (time, y, x) over square blocks of `side` cells. A block with a gap has no data."""
    count, rows, columns = frames.shape
    size = (columns // side, count * rows // side)
    means = cv2.resize(frames.reshape(-1, columns), size, interpolation=cv2.INTER_AREA)
    return means.reshape(count, rows // side, columns // side).astype(np.float32, copy=False)
