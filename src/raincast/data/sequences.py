"""Load sequences from a store: whole for scoring, cropped and augmented for training."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from raincast.archive.index import centre
from raincast.archive.store import FrameStore
from raincast.config.building import call
from raincast.config.checking import Count
from raincast.data.selection import Numbers
from raincast.errors import ConfigError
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
        crop_tries: Take the wettest of so many crops.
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
        room: For each sequence, the frames of the same split that precede and follow without a gap.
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
        ages, step_min = np.arange(1 - self.history, self.steps + 1), (self.store.step_s or 0) / 60
        window = centre(self.store.grid.shape, self.domain)
        layers, extras = None, {}
        if self.layers:
            now = self._read(np.array([newest]), window)[0]
            layers = self.layers.at(self.grid, self.store.times[newest], now)
        if self.augmentation is None:
            before = self._earlier(newest) if self.with_earlier else ages[:0]
            frames = self._read(np.r_[before, newest + ages], window)
            extras["earlier"], frames = frames[: len(before)], frames[len(before) :]
        else:
            random = np.random.default_rng(draw.seed)
            if self.augmentation.timing and self.room is not None:
                room = self.room[draw.position]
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
        numbers = np.flatnonzero(self.store.times == time)
        window = centre(self.store.grid.shape, self.domain)
        return self._read(numbers, window)[0] if len(numbers) else None

    def _earlier(self, newest: int) -> Numbers:
        """Return the numbers of the frames before the past that help to find outages."""
        ages = np.arange(min(frames_to_read(self.history), newest + 1))[self.history :][::-1]
        expected = self.store.times[newest] - ages * np.timedelta64(self.store.step_s or 0, "s")
        return (newest - ages)[self.store.times[newest - ages] == expected]

    def _read(self, numbers: Numbers, window: tuple[slice, slice]) -> Field:
        frames = self.store.read(numbers, window)
        if self.clutter_dbz is not None:
            frames[frames > MARSHALL_PALMER.rate(self.clutter_dbz)] = MARSHALL_PALMER.rate(0)
        return frames

    def _read_varied(
        self,
        numbers: Numbers,
        window: tuple[slice, slice],
        vary: Augmentation,
        random: np.random.Generator,
        layers: Field | None,
    ) -> Field:
        """Read the frames with their augmentation, followed by any `layers`."""
        zoom, intensity = (np.exp(random.uniform(*np.log(r))) for r in (vary.zoom, vary.intensity))
        crops = [
            [_random_span(w, vary.crop, zoom, random) for w in window]
            for _ in range(vary.crop_tries)
        ]
        now = numbers[self.history - 1 : self.history]
        if len(crops) > 1:
            crops.sort(key=lambda c: -(self._gather(now, c[0][None], c[1][None], window) > 0).sum())
        age = (numbers - now)[:, None]
        # Rounded, the outermost drifts are then as likely as the others.
        widest = vary.drift + 0.499 if vary.whole_cells else vary.drift
        drifts = random.uniform(-1, 1, 2) * widest
        if vary.follow and self.history > 1:
            rows, columns = (np.stack([span, span]) for span in crops[0])
            latest = self._gather(numbers[: self.history][-2:], rows, columns, window)
            drifts += mean_motion(np.nan_to_num(latest))[::-1] / zoom
        drifts = drifts.round() if vary.whole_cells else drifts
        # A drift would slide the rain over the ground that a layer shows.
        if not all(layer.built_in for layer in self.layers.each):
            drifts = np.zeros(2)
        rows, columns = (span + age * drift for span, drift in zip(crops[0], drifts, strict=True))
        frames = self._gather(numbers, rows, columns, window)
        frames *= np.float32(intensity)
        if vary.spoil and self.history > 1 and random.random() < vary.spoil:
            _simulate_outage(frames[: self.history], random)
        if layers is not None:
            for axis, (span, limits) in enumerate(zip(crops[0], window, strict=True), start=1):
                layers = layers.take(span.astype(int) - limits.start, axis, mode="clip")
            frames = np.concatenate([frames, layers])
        if vary.flip:
            frames = np.flip(frames, tuple(axis for axis in (1, 2) if random.random() < 0.5))
        if vary.rotate:
            # A quarter turn of an oblong would not fit into a batch with the others.
            turns = (0, 1, 2, 3) if frames.shape[1] == frames.shape[2] else (0, 2)
            frames = np.rot90(frames, random.choice(turns), axes=(1, 2))
        return frames.copy()

    def _gather(
        self, numbers: Numbers, rows: Any, columns: Any, window: tuple[slice, slice]
    ) -> Field:
        """Read each frame at its own `rows` and `columns`, with NaN outside `window`."""
        cells, outside, box = [], [], []
        for wanted, limits in zip((rows, columns), window, strict=True):
            clipped = np.floor(wanted).astype(int).clip(limits.start, limits.stop - 1)
            outside.append(clipped != np.floor(wanted))
            cells.append(clipped - clipped.min())
            box.append(slice(clipped.min(), clipped.max() + 1))
        source = self._read(numbers, (box[0], box[1]))
        frames = np.stack(
            [f[_as_slice(y)][:, _as_slice(x)] for f, y, x in zip(source, *cells, strict=True)]
        )
        frames[outside[0]] = np.nan
        frames.swapaxes(1, 2)[outside[1]] = np.nan
        return frames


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


def _as_slice(cells: Numbers) -> Numbers | slice:
    """Turn consecutive `cells` into a slice, which selects them without a copy."""
    return slice(cells[0], cells[-1] + 1) if (cells[1:] - cells[:-1] == 1).all() else cells


def _simulate_outage(past: Field, random: np.random.Generator) -> None:
    """Zero, blank or repeat an older frame: whole, or in the circle of one radar."""
    index, (y, x) = random.integers(len(past) - 1), np.indices(past.shape[1:])
    row, column = random.random(2) * past.shape[1:]
    area = np.hypot(y - row, x - column) < random.choice([random.uniform(40, 120), np.inf])
    fillings = [0, np.nan, past[abs(index - 1)]]
    past[index] = np.where(area, fillings[random.integers(3)], past[index])


def _random_span(limits: slice, crop: int | None, zoom: float, random: np.random.Generator) -> Any:
    available = limits.stop - limits.start
    size = min(crop or available, available)
    start = limits.start + random.integers(max(int(available - size / zoom), 0) + 1)
    return start + (np.arange(size) + 0.5) / zoom
