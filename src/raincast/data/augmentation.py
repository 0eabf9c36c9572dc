"""The random changes to a training sequence: its settings, its crop and its outages."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cv2
import numpy as np

from raincast.archive.store import FrameStore, Window
from raincast.config.building import call
from raincast.config.checking import Count
from raincast.data.selection import Numbers
from raincast.errors import ConfigError
from raincast.radar.units import Field


@dataclass(frozen=True, kw_only=True)
class Timing:
    """Random lead times and time steps, for a model that is told them.

    Attributes:
        targets: Number of future frames to draw.
        horizon_min: The longest lead time.
        thinned: The fraction of sequences whose frames lie further apart than the data's.
        longest_step_min: The longest time step of those.
    """

    targets: int = 4
    horizon_min: float = 120
    thinned: float = 0.0
    longest_step_min: float = 15

    def ages(
        self, history: int, room: Any, step_min: float, random: np.random.Generator
    ) -> Numbers:
        """Draw the frames' offsets from the issue time, in time steps.

        `room` is the number of frames without a gap before and after the issue time.
        """
        widest = int(min(self.longest_step_min / step_min, room[0] / max(history - 1, 1), room[1]))
        thin = (
            random.integers(2, widest + 1) if widest > 1 and random.random() < self.thinned else 1
        )
        last = max(int(min(self.horizon_min / step_min, room[1])) // thin, 1)
        # Stratified over the range. The power favours short lead times, which are used most.
        fractions = (np.arange(self.targets) + random.random(self.targets)) / self.targets
        return thin * np.r_[1 - history : 1, 1 + (fractions**1.6 * last).astype(int)]


@dataclass(frozen=True, kw_only=True)
class Stage:
    """One stage of a curriculum: the batches before `until` have `leads` targets of side `crop`."""

    until: Count
    leads: Count
    crop: Count


@dataclass(frozen=True, kw_only=True)
class Augmentation:
    """Random changes to a training sequence, the same for all its frames.

    Attributes:
        crop: The side of a random square, in cells.
        crop_tries: How strongly crops follow the rain. All but one in its square are drawn in
            proportion to their rain at the issue time, and the others anywhere.
        flip: Mirror at random.
        rotate: Rotate by random quarter turns.
        zoom: The range of a random magnification.
        intensity: The range of a random factor on the rain rate.
        drift: Add up to so many cells per step to the motion.
        whole_cells: Round the drift to whole cells, so that the frames do not jitter.
        spoil: The fraction of sequences in which an older input frame gets a simulated outage.
        timing: Draw lead times and time steps too.
        follow: Move the crop with the mean motion of its rain, so that only `drift` remains.
        curriculum: Stages that make the first batches of a run shorter and smaller.
    """

    crop: Count | None = None
    crop_tries: Count = 1
    flip: bool = False
    rotate: bool = False
    zoom: tuple[float, float] = (1, 1)
    intensity: tuple[float, float] = (1, 1)
    drift: float = 0.0
    whole_cells: bool = False
    spoil: float = 0.0
    timing: Timing | None = None
    follow: bool = False
    curriculum: Sequence[Stage] = ()

    def __post_init__(self) -> None:
        if isinstance(self.timing, Mapping):
            object.__setattr__(self, "timing", call("data.augment.timing", Timing, self.timing))
        stages = [
            stage if isinstance(stage, Stage) else call("data.augment.curriculum", Stage, stage)
            for stage in self.curriculum or ()
        ]
        object.__setattr__(self, "curriculum", sorted(stages, key=lambda stage: stage.until))
        for key in ("zoom", "intensity"):
            if np.shape(getattr(self, key)) != (2,) or min(getattr(self, key)) <= 0:
                raise ConfigError(f"data.augment.{key} needs two factors above 0, as in [0.5,2].")


class Crop(NamedTuple):
    """A part of the grid, and how it is shown.

    Attributes:
        start: Its first row and column.
        shape: The rows and columns of the result.
        zoom: The magnification.
        mirrored: Whether the rows, and whether the columns, are reversed.
        transposed: Whether the axes are swapped. With `mirrored`, that gives the quarter turns.
    """

    start: Sequence[float]
    shape: Sequence[int]
    zoom: float = 1.0
    mirrored: Sequence[bool] = (False, False)
    transposed: bool = False

    def box(self, shifts: Any, limits: Window) -> Window:
        """Return the cells within `limits` that it needs, under any of the `shifts` (n, 2)."""
        sides = []
        for start, size, shift, part in zip(self.start, self.shape, shifts.T, limits, strict=True):
            first = min(max(math.floor(start + shift.min()), part.start), part.stop - 1)
            end = math.ceil(start + shift.max() + size / self.zoom)
            sides.append(slice(first, max(min(end, part.stop), first + 1)))
        return sides[0], sides[1]

    def of(
        self, fields: Iterable[Field], box: Window, shifts: Any, border: int = cv2.BORDER_CONSTANT
    ) -> Field:
        """Cut it out of `fields` that show the `box`, each with its shift. Beyond that is NaN."""
        # For each axis: where the result's first cell lies in the box, and the step from there.
        mirrored = np.array(self.mirrored)
        steps = np.where(mirrored, -1, 1) / self.zoom
        first = self.start + np.where(mirrored, np.subtract(self.shape, 0.5), 0.5) / self.zoom
        first = first - [box[0].start, box[1].start] - 0.499  # so that rounding gives the floor
        matrix = np.zeros((2, 3))  # from (x, y) of the result to (x, y) of a field
        matrix[[1, 0], [0, 1] if self.transposed else [1, 0]] = steps
        result = np.empty((len(shifts), *self.shape), np.float32)
        flags = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
        for field, shift, cut in zip(fields, shifts, result, strict=True):
            matrix[::-1, 2] = first + shift
            cv2.warpAffine(field, matrix, cut.shape[::-1], cut, flags, border, (math.nan,))
        return result


def random_crop(
    store: FrameStore, now: int, window: Window, vary: Augmentation, random: np.random.Generator
) -> Crop:
    """Draw a crop within `window`. The store knows where the frame `now` has rain, undecoded."""
    zoom = math.exp(random.uniform(math.log(vary.zoom[0]), math.log(vary.zoom[1])))
    shape = [min(vary.crop or part.stop, part.stop - part.start) for part in window]
    spans = [
        (part.start, max(int(part.stop - size / zoom), part.start))
        for part, size in zip(window, shape, strict=True)
    ]
    if any(first < last for first, last in spans) and random.random() > vary.crop_tries**-2:
        # A crop anywhere around a place that is drawn by its rain is itself drawn by its rain.
        for axis, place in enumerate(_rainy_place(store, now, window, random)):
            ends = (math.ceil(place - shape[axis] / zoom), math.floor(place))
            earliest, latest = (min(max(end, spans[axis][0]), spans[axis][1]) for end in ends)
            spans[axis] = (earliest, max(latest, earliest))
    start = [int(random.integers(first, last + 1)) for first, last in spans]
    mirrored = random.random(2) < 0.5 * vary.flip
    # A quarter turn of an oblong would not fit into a batch with the others.
    turns = random.integers(4) if shape[0] == shape[1] else 2 * random.integers(2)
    turns *= vary.rotate
    return Crop(
        start, shape, zoom, list(mirrored ^ [turns in (2, 3), turns in (1, 2)]), bool(turns % 2)
    )


def _rainy_place(
    store: FrameStore, now: int, window: Window, random: np.random.Generator
) -> list[float]:
    """Draw a row and a column in proportion to the rain there, or none if the frame is dry."""
    rain, side = store.block_rain(now)
    blocks = [slice(int(part.start // side), math.ceil(part.stop / side)) for part in window]
    rain = rain[*blocks]
    if not (sums := rain.cumsum(dtype=float))[-1] > 0:
        return []
    drawn = divmod(int(sums.searchsorted(sums[-1] * random.random(), "right")), rain.shape[1])
    return [(part.start + at + 0.5) * side for part, at in zip(blocks, drawn, strict=True)]


def simulate_outage(past: Field, random: np.random.Generator) -> None:
    """Zero, blank or repeat an older frame: whole, or in the circle of one radar."""
    index, (y, x) = random.integers(len(past) - 1), np.indices(past.shape[1:])
    row, column = random.random(2) * past.shape[1:]
    area = np.hypot(y - row, x - column) < random.choice([random.uniform(40, 120), np.inf])
    fillings = [0, np.nan, past[abs(index - 1)]]
    past[index] = np.where(area, fillings[random.integers(3)], past[index])
