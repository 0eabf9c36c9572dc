"""HKO-7's frames as its authors' code serves them."""

from copy import copy
from typing import Any, Self

import numpy as np

from raincast.archive.store import FrameStore, Window
from raincast.radar.units import Field

LONGEST_GAP = 2  # in frames


class Hko7Store(FrameStore):
    """Gives targets with no data outside their masks, and inputs as whole images.

    A short gap is filled with frames that are dry as inputs, and have no data as targets.

    Args:
        masked: The frames with their masks.
        whole: The same frames without them.
    """

    issued = -1  # the number of the latest input

    def __init__(self, masked: FrameStore, whole: FrameStore) -> None:
        self.masked, self.whole = masked, whole
        self.path, self.segments, self.events = masked.path, masked.segments, masked.events
        self.grid, self.block_side = masked.grid, masked.block_side
        self.interval_s, self.usual_s = masked.step_s, None
        step = np.timedelta64(masked.step_s or 1, "s")
        lost = np.diff(masked.times, append=masked.times[-1] + step) // step - 1
        counts = 1 + np.where(lost <= LONGEST_GAP, lost, 0)
        self.numbers = np.repeat(np.arange(len(masked)), counts)
        self.late = np.arange(counts.sum()) - (counts.cumsum() - counts)[self.numbers]
        self.records = whole.records[self.numbers]
        self.records["time"] += self.late * step

    def as_of(self, issued: int) -> Self:
        """Return the store in which the frames up to the number `issued` are inputs."""
        view = copy(self)
        view.issued = issued
        return view

    def keep_in_memory(self) -> None:
        """Keep nothing, since a frame is now an input and now a target."""

    def _block_rain(self, number: int) -> Any:
        return self.masked.block_rain(self.numbers[number])[0]

    def _decoded(self, numbers: list[int], window: Window) -> Field:
        frames = []
        for number in numbers:
            is_input = number <= self.issued
            (frame,) = (self.whole if is_input else self.masked).read(
                [self.numbers[number]], window
            )
            if self.late[number]:
                frame[:] = 0 if is_input else np.nan
            frames.append(frame)
        return np.stack(frames)
