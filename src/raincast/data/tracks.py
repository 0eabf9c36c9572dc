"""The data module of the learned track extrapolator, whose examples are tracked features."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from filelock import FileLock
from torch.utils.data import DataLoader, default_convert

from raincast.data.datamodule import RadarDataModule
from raincast.data.samplers import TrainingSampler, each_case_once
from raincast.data.sequences import Draw
from raincast.data.source import DataSource
from raincast.data.splits import require_disjoint
from raincast.errors import DataError
from raincast.machine.files import atomic_path, cache_folder
from raincast.machine.progress import with_progress
from raincast.motion.corners import Corners
from raincast.motion.surroundings import FLOW, STEPS, Survey
from raincast.motion.tracks import collect_tracks

# Raise it when what an example holds changes, since they are cached.
VERSION = 1
LEADS, HORIZON_MIN = 24, 120
# A track gives an example at every so many steps of its life.
EVERY = 2
CASES_A_BATCH = 512

Examples = dict[str, Any]


def examples_of(source: DataSource, part: str) -> Examples:
    """Return the examples of one split, whose tracks stay inside it. They are cached on disk."""
    store, numbers = source.store, np.flatnonzero(source.masks[part])
    key = repr((VERSION, store.identity, store.grid, source.step_s)).encode() + numbers.tobytes()
    path = cache_folder() / "tracks" / f"{hashlib.sha256(key).hexdigest()[:16]}.npz"
    path.parent.mkdir(exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():
            if not (found := list(_examples(source, numbers))):
                raise DataError(
                    f"No track in the {part} part of {source.path} lasts for {STEPS + 1} steps. "
                    f"Widen data.split.{part}."
                )
            with atomic_path(path) as partial, partial.open("wb") as file:
                joined: Any = {
                    name: np.concatenate([examples[name] for examples in found])
                    for name in found[0]
                }
                np.savez(file, **joined)
    with np.load(path) as arrays:
        return dict(arrays)


def _examples(source: DataSource, numbers: Any) -> Iterator[Examples]:
    store, step_min = source.store, source.step_s / 60
    frame = lru_cache(STEPS + 2)(lambda number: store.read([number])[0])
    flow = lru_cache(STEPS + 1)(lambda number: FLOW(np.stack([frame(number - 1), frame(number)])))
    frames = ((store.times[n], frame(n)) for n in with_progress(numbers, "Tracking", len(numbers)))
    paths = defaultdict(list)
    for track in collect_tracks(frames, Corners(cell_km=store.grid.cell_km), step_s=source.step_s):
        points = np.array(track.points + [[np.nan] * 2] * LEADS, np.float32)
        for age in range(STEPS, len(track.points) - 1, EVERY):
            now = int(store.times.searchsorted(track.start)) + age
            paths[now].append(points[age - STEPS : age + 1 + LEADS])
    survey = Survey(cell_km=store.grid.cell_km, step_min=step_min)
    lead_min = np.float32(step_min) * np.arange(1, LEADS + 1, dtype=np.float32)
    for now in with_progress(sorted(paths), "Measuring the motion", len(paths)):
        tracks, recent = np.array(paths[now]), range(now - STEPS, now + 1)
        surroundings = survey(np.stack(list(map(frame, recent))), list(map(flow, recent[1:])))
        velocities, descriptors = surroundings.of(tracks[:, : STEPS + 1])
        moved = (tracks[:, STEPS + 1 :] - tracks[:, STEPS, None]) * np.float32(survey.cell_km)
        moved[:, lead_min > HORIZON_MIN] = np.nan
        yield {
            "velocities": velocities,
            "facts": descriptors,
            "moved": moved,
            "lead_min": np.tile(lead_min, (len(tracks), 1)),
            "time": np.full(len(tracks), store.times[now].astype(np.int64)),
        }


@dataclass
class _Served:
    """Serves a whole batch at once, which is far faster than example by example."""

    examples: Examples

    def __len__(self) -> int:
        return len(self.examples["time"])

    def __getitems__(self, draws: list[Draw]) -> Examples:
        rows = [draw.position for draw in draws]
        batch = {name: values[rows] for name, values in self.examples.items()}
        return {**batch, "counted": np.array([draw.counted for draw in draws])}


class TrackDataModule(RadarDataModule):
    """Serves the "velocities" around features, their descriptors, and how far they "moved".

    Of the arguments of `RadarDataModule`, those of the sources, the splits and the batches apply.
    """

    @cached_property
    def training(self) -> dict[DataSource, Examples]:
        """The training examples of each source."""
        return {source: examples_of(source, "train") for source in self.sources if source.share}

    @cached_property
    def validation(self) -> list[Examples]:
        """The validation examples of each source."""
        return [examples_of(source, "validation") for source in self.validated]

    def days(self) -> list[str]:
        """Return the days of the training examples."""
        times = np.concatenate([examples["time"] for examples in self.training.values()])
        return np.unique(times.astype("datetime64[s]").astype("datetime64[D]")).astype(str).tolist()

    def setup(self, stage: str) -> None:
        for source in self.sources:
            require_disjoint(source.masks, source.store.times)
        _ = self.training, self.validation

    def train_dataloader(self) -> DataLoader[Any]:
        served, sizes = (
            _joined(list(self.training.values())),
            [len(x["time"]) for x in self.training.values()],
        )
        weights = np.repeat(
            [s.share / size for s, size in zip(self.training, sizes, strict=True)], sizes
        )
        epoch = (len(served), self.samples_per_epoch or len(served), self.batch_size)
        sampler = TrainingSampler(
            *epoch,
            self._batches_done,
            self.seed,
            *self._ranks(),
            weights / weights.sum(),
            self._batch_limit(),
        )
        return _loader(served, sampler, self.batch_size)

    def val_dataloader(self) -> DataLoader[Any] | list[DataLoader[Any]]:
        if not self.validates:
            return []
        served = _joined(self.validation)
        return _loader(served, each_case_once(len(served), *self._ranks()), CASES_A_BATCH)


def _joined(parts: list[Examples]) -> _Served:
    source = np.repeat(np.arange(len(parts)), [len(part["time"]) for part in parts])
    return _Served(
        {n: np.concatenate([part[n] for part in parts]) for n in parts[0]} | {"source": source}
    )


def _loader(served: Any, sampler: Any, batch_size: int) -> DataLoader[Any]:
    return DataLoader(served, batch_size, sampler=sampler, collate_fn=default_convert)
