"""Load sequences from a store: whole for scoring, cropped and augmented for training."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import cv2
import numpy as np

from raincast.archive.index import centre
from raincast.archive.store import FrameStore, Window
from raincast.data.augmentation import Augmentation, Crop, random_crop, simulate_outage
from raincast.data.hko7 import Hko7Store
from raincast.data.selection import Numbers
from raincast.motion.flow import mean_motion
from raincast.nowcasting.inputs import frames_to_read
from raincast.nowcasting.layers import Layers
from raincast.radar.grid import Grid
from raincast.radar.times import Times
from raincast.radar.units import MARSHALL_PALMER, Field


class Draw(NamedTuple):
    """Which sequence to load, and the seed of its augmentation.

    A draw that is not `counted` only keeps a rank in step. `batch_number` counts a run's batches,
    for a curriculum.
    """

    position: int
    seed: int = 0
    counted: bool = True
    batch_number: int = 0


@dataclass
class Sequences:
    """A dataset of sequences.

    An item holds "past", "future", "time", "counted", "step_min", "cell_km" and "lead_min".

    Attributes:
        store: The frames.
        newest_inputs: The number of the frame at each sequence's forecast time.
        history: Number of past frames.
        steps: Number of future frames.
        domain: Use only the central square of this side.
        clutter_dbz: Echoes above this become 0 dBZ, by Z = 200 R^1.6.
        augmentation: The random changes, for training.
        room: For each frame, the frames of the same split that precede and follow without a gap.
            Targets beyond those have no data.
        layers: Auxiliary predictors, which an item then holds as "layers", cropped like the rain.
        with_earlier: Also serve the "earlier" frames that the pipeline reads to find outages.
    """

    store: FrameStore
    newest_inputs: Numbers
    history: int
    steps: int
    domain: int | None = None
    clutter_dbz: float | None = None
    augmentation: Augmentation | None = None
    room: Numbers | None = None
    layers: Layers = field(default_factory=Layers)
    with_earlier: bool = False

    def __len__(self) -> int:
        return len(self.newest_inputs)

    @property
    def grid(self) -> Grid:
        """The grid of the domain."""
        return self.store.grid.cut(*centre(self.store.grid.shape, self.domain))

    @property
    def shape(self) -> tuple[int, ...]:
        """The rows and columns of what is served."""
        crop = self.augmentation and self.augmentation.crop
        return tuple(min(crop or side, side) for side in self.grid.shape)

    @property
    def times(self) -> Times:
        """The forecast time of each sequence."""
        return self.store.times[self.newest_inputs]

    def __getitem__(self, draw: Draw | int) -> dict[str, Any]:
        draw = draw if isinstance(draw, Draw) else Draw(draw)
        newest = int(self.newest_inputs[draw.position])
        if isinstance(self.store, Hko7Store) and self.store.issued != newest:
            return replace(self, store=self.store.as_of(newest))[draw]
        ages, step_min = np.arange(1 - self.history, self.steps + 1), (self.store.step_s or 0) / 60
        window = centre(self.store.grid.shape, self.domain)
        layers, extras = None, {}
        if self.layers:
            now = self._read(np.array([newest]), window)[0]
            layers = self.layers.at(self.grid, self.store.times[newest], now)
        if self.augmentation is None:
            before = self._earlier(newest) if self.with_earlier else ages[:0]
            present = ages if self.room is None else ages[ages <= self.room[newest, 1]]
            frames = self._read(np.r_[before, newest + present], window)
            if absent := len(ages) - len(present):
                frames = np.pad(frames, [(0, absent), (0, 0), (0, 0)], constant_values=np.nan)
            extras["earlier"], frames = frames[: len(before)], frames[len(before) :]
        else:
            random = np.random.default_rng(draw.seed)
            if self.augmentation.timing and self.room is not None:
                room = self.room[newest]
                ages = self.augmentation.timing.ages(self.history, room, step_min, random)
            augmentation = self.augmentation
            stages = [s for s in augmentation.curriculum if draw.batch_number < s.until]
            if stages:
                ages = ages[: self.history + stages[0].leads]
                crop = min(stages[0].crop, augmentation.crop or stages[0].crop)
                augmentation = replace(augmentation, crop=crop)
            frames = self._read_varied(newest + ages, window, augmentation, random, layers)
            frames, layers = frames[: len(ages)], None if layers is None else frames[len(ages) :]
        spacing = ages[1] - ages[0] if self.history > 1 else 1
        return {
            **({} if layers is None else {"layers": layers}),
            **(extras if self.with_earlier else {}),
            "past": frames[: self.history],
            "future": frames[self.history :],
            "time": int(self.store.times[newest].astype(np.int64)),
            "counted": draw.counted,
            "step_min": np.float32(spacing * step_min),
            "lead_min": np.float32(ages[self.history :] * step_min),
            "cell_km": np.array(self.store.grid.sides_km, np.float32),
        }

    def frame_at(self, time: np.datetime64) -> Field | None:
        """Return the frame of `time`, whatever its split, or None if the store lacks it."""
        numbers = np.arange(*(self.store.times.searchsorted(time, x) for x in ("left", "right")))
        window = centre(self.store.grid.shape, self.domain)
        return self._read(numbers, window)[0] if len(numbers) else None

    def _earlier(self, newest: int) -> Numbers:
        """Return the numbers of the frames before the past that help to find outages."""
        ages = np.arange(min(frames_to_read(self.history), newest + 1))[self.history :][::-1]
        expected = self.store.times[newest] - ages * np.timedelta64(self.store.step_s or 0, "s")
        return (newest - ages)[self.store.times[newest - ages] == expected]

    def _read(self, numbers: Numbers, window: Window) -> Field:
        return self._without_clutter(self.store.read(numbers, window))

    def _without_clutter(self, frames: Field) -> Field:
        if self.clutter_dbz is not None:
            frames[frames > MARSHALL_PALMER.rate(self.clutter_dbz)] = MARSHALL_PALMER.rate(0)
        return frames

    def _read_varied(
        self,
        numbers: Numbers,
        window: Window,
        vary: Augmentation,
        random: np.random.Generator,
        layers: Field | None,
    ) -> Field:
        """Read the frames with their augmentation, followed by any `layers`."""
        crop = random_crop(self.store, int(numbers[self.history - 1]), window, vary, random)
        # Rounded, the outermost drifts are then as likely as the others.
        drift = random.uniform(-1, 1, 2) * (vary.drift + 0.499 if vary.whole_cells else vary.drift)
        if vary.follow and self.history > 1:
            upright = Crop(*crop[:3])
            latest = self._cropped(numbers[: self.history][-2:], upright, np.zeros((2, 2)), window)
            drift += mean_motion(np.nan_to_num(latest))[::-1] / crop.zoom
        drift = drift.round() if vary.whole_cells else drift
        # A drift would slide the rain over the ground that a layer shows.
        if not all(layer.built_in for layer in self.layers.each):
            drift = np.zeros(2)
        frames = self._cropped(
            numbers, crop, (numbers - numbers[self.history - 1])[:, None] * drift, window
        )
        frames *= np.float32(np.exp(random.uniform(*np.log(vary.intensity))))
        if vary.spoil and self.history > 1 and random.random() < vary.spoil:
            simulate_outage(frames[: self.history], random)
        if layers is None:
            return frames
        still = np.zeros((len(layers), 2))
        return np.concatenate([frames, crop.of(layers, window, still, cv2.BORDER_REPLICATE)])

    def _cropped(self, numbers: Numbers, crop: Crop, shifts: Any, window: Window) -> Field:
        box = crop.box(shifts, window)
        return self._without_clutter(crop.of(self.store.views(numbers, box), box, shifts))


@dataclass
class Mixture:
    """The sequences of several sources in a row. An item's "source" says which it is from."""

    parts: list[Sequences]

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def __getitem__(self, draw: Draw | int) -> dict[str, Any]:
        draw = draw if isinstance(draw, Draw) else Draw(draw)
        for number, part in enumerate(self.parts):
            if draw.position < len(part):
                return {**part[draw], "source": number}
            draw = draw._replace(position=draw.position - len(part))
        raise IndexError(draw)
