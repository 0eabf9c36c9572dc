"""Choose sequences from the index alone, without reading a frame."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from raincast.archive.index import CORE_LEVELS, CORE_SIZE, WET_LEVELS, Records
from raincast.config.checking import Count, Whole
from raincast.data.splits import Mask
from raincast.errors import ConfigError, require_choice

# Van der Kooij (2021), table 3.1: the fraction of the core at 1 mm/h, and the peak in mm/h.
CONDITIONS = {
    "C1": (0.01, 10),
    "C2": (0.01, 20),
    "C3": (0.01, 30),
    "C4": (0.02, 10),
    "C5": (0.02, 20),
    "C6": (0.02, 30),
}
PEAK_FRACTION = 0.0005
LABELLED_FRAMES = 25
HEAVY_FRAMES = 12
NO_RAIN, LIGHT_RAIN, HEAVY_RAIN = range(3)
Numbers = NDArray[np.intp]


@dataclass(frozen=True, kw_only=True)
class Selection:
    """What a sequence must be like to be used.

    Attributes:
        min_wet_fraction: The least fraction of cells that are wet at forecast time.
        wet_threshold: The rate in mm/h from which a cell is wet; 0 for any rain.
        wet_of: Whether that is a fraction of the "valid" cells or of the whole "domain".
        every_min: Forecast time must be a multiple of this.
        condition: One of C1 to C6 of van der Kooij (2021). The 25 frames around forecast time (5
            past and 20 future) must all have rain by it.
        heavy: At least 12 of those frames must have heavy rain.
        stride: Take sequences that start so many frames apart, from the start of each event or
            stretch without a gap. They lie wholly inside their split.
    """

    min_wet_fraction: float = 0.0
    wet_threshold: float = 0.125
    wet_of: str = "valid"
    every_min: Whole | None = None
    condition: str | None = None
    heavy: bool = False
    stride: Count | None = None

    def __post_init__(self) -> None:
        require_choice("data.selection.wet_threshold", self.wet_threshold, WET_LEVELS)
        require_choice("data.selection.wet_of", self.wet_of, ("valid", "domain"))
        if self.condition is not None or self.heavy:
            require_choice("data.selection.condition", str(self.condition).upper(), CONDITIONS)
        if not (isinstance(self.min_wet_fraction, int | float) and 0 <= self.min_wet_fraction <= 1):
            raise ConfigError("data.selection.min_wet_fraction must be between 0 and 1.")

    def wet_enough(self, records: Records, shape: tuple[int, int]) -> Mask:
        """Say which frames reach `min_wet_fraction`."""
        cells = np.maximum(records["valid"], 1) if self.wet_of == "valid" else shape[0] * shape[1]
        wet = records["wet"][:, WET_LEVELS.index(self.wet_threshold)]
        return wet / cells >= self.min_wet_fraction


def label_frames(records: Records, shape: tuple[int, int], condition: str) -> Numbers:
    """Label each frame as no, light or heavy rain, by one of the `CONDITIONS`."""
    wet_fraction, peak = CONDITIONS[condition.upper()]
    cells = min(shape[0], CORE_SIZE) * min(shape[1], CORE_SIZE)
    rainy = records["core"][:, 0] / cells >= wet_fraction
    heavy = records["core"][:, CORE_LEVELS.index(peak)] >= max(int(PEAK_FRACTION * cells), 1)
    return np.select([rainy & heavy, rainy], [HEAVY_RAIN, LIGHT_RAIN], NO_RAIN)


def select(
    records: Records,
    shape: tuple[int, int],
    step_s: int,
    inside: Mask,
    selection: Selection,
    *,
    history: int,
    steps: int,
    past_may_leave: bool = False,
) -> Numbers:
    """Return the numbers of the frames that can be a sequence's latest input.

    Its `history` inputs and `steps` targets follow each other without a gap, and lie `inside`. With
    `past_may_leave`, only the latest input and the targets must lie inside.
    """
    times = records["time"].astype(np.int64)
    follows = np.diff(times, prepend=times[:1]) == step_s
    before, after = history - 1, steps
    chosen = selection.wet_enough(records, shape)
    if selection.condition:
        labels = label_frames(records, shape, selection.condition)
        past, future = 4, LABELLED_FRAMES - 5
        before, after = max(before, past), max(after, future)
        chosen &= _count(labels != NO_RAIN, past, future) == LABELLED_FRAMES
        if selection.heavy:
            chosen &= _count(labels == HEAVY_RAIN, past, future) >= HEAVY_FRAMES
    if selection.every_min:
        chosen &= times % (selection.every_min * 60) == 0
    chosen &= _count(follows, before - 1, after) == before + after
    if selection.stride:
        chosen &= (room_around(records, step_s, inside)[:, 0] - before) % selection.stride == 0
    before = 0 if past_may_leave and not selection.stride else before
    chosen &= _count(inside, before, after) == before + 1 + after
    return np.flatnonzero(chosen)


def _count(flags: Mask, before: int, after: int) -> Numbers:
    """Count, for each position i, the flags set from i - before to i + after."""
    totals = np.concatenate([[0], np.cumsum(flags)])
    positions = np.arange(len(flags))
    last, first = (np.clip(positions + shift, 0, len(flags)) for shift in (after + 1, -before))
    return totals[last] - totals[first]


def intensity_weights(
    records: Records, *, power: float = 1.0, floor: float = 0.1
) -> NDArray[np.float64]:
    """Return probabilities that grow with mean rain, but stay above `floor` times the average's."""
    mean = records["mean"].astype(np.float64)
    weights = np.maximum((mean / max(mean.mean(), 1e-12)) ** power, max(floor, 1e-12))
    return weights / weights.sum()


def room_around(records: Records, step_s: int, inside: Mask) -> Numbers:
    """Count the frames before and after each that follow without a gap `inside`: (frames, 2)."""
    times = records["time"].astype(np.int64)
    runs = np.cumsum((np.diff(times, prepend=times[:1]) != step_s) | np.diff(inside, prepend=False))
    numbers = np.arange(len(times))
    first, end = runs.searchsorted(runs), runs.searchsorted(runs, "right")
    return np.stack([numbers - first, end - 1 - numbers], axis=1)
