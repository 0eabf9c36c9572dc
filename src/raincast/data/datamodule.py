"""The LightningDataModule over radar sequences."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader

from raincast.data.samplers import TrainingSampler, each_case_once
from raincast.data.selection import Numbers, Selection, intensity_weights, select
from raincast.data.sequences import Augmentation, Sequences
from raincast.data.sources import open_source
from raincast.data.splits import PARTS, Mask, Split, require_disjoint
from raincast.data.store import FrameStore
from raincast.errors import DataError, require_count
from raincast.radar.containers import Source
from raincast.radar.options import ReadOptions

Settings = Mapping[str, Any] | None


class RadarDataModule(LightningDataModule):
    """Sequences from a store, raw files or the sample, split by time and read lazily.

    Batches hold "past" (batch, history, y, x) and "future" (batch, steps, y, x) in mm/h.
    Training sequences have `train_steps` targets; scored ones have `steps`, or `validation_steps`.
    conf/data/radar.yaml explains the other settings.
    """

    def __init__(
        self,
        path: Source,
        *,
        history: int = 4,
        train_steps: int = 1,
        validation_steps: int | None = None,
        steps: int = 12,
        border: int = 0,
        domain: int | None = None,
        clutter_dbz: float | None = None,
        read: Settings = None,
        split: Settings = None,
        selection: Settings = None,
        augment: Settings = None,
        weighting: Settings = None,
        batch_size: int = 2,
        samples_per_epoch: int | None = None,
        workers: int = 0,
        start_method: str | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        for key, count in (("steps", steps), ("batch_size", batch_size)):
            require_count(f"data.{key}", count)
        for key, count in (("border", border), ("workers", workers)):
            require_count(f"data.{key}", count, minimum=0)
        self.path, self.options = path, ReadOptions(**read or {})
        self.border, self.domain = border, domain
        self.steps = {"validation": validation_steps or steps, "test": steps}
        self.fit_to(history=history, train_steps=train_steps)
        self.split = Split(**split or {})
        common = {key: value for key, value in (selection or {}).items() if key not in PARTS}
        self.selections = {
            part: Selection(**{**common, **(selection or {}).get(part, {})}) for part in PARTS
        }
        self.clutter_dbz, self.augmentation = clutter_dbz, Augmentation(**augment or {})
        self.weighting = weighting if weighting and weighting.get("power") else None
        self.batch_size, self.samples_per_epoch = batch_size, samples_per_epoch
        self.workers, self.start_method, self.seed = workers, start_method, seed

    def fit_to(self, *, history: int, train_steps: int) -> None:
        """Give sequences the frames that a model needs."""
        self.history, self.steps["train"] = history, train_steps
        self.steps["validation"] = max(self.steps["validation"], train_steps)

    @cached_property
    def store(self) -> FrameStore:
        return open_source(self.path, self.options, workers=max(self.workers, 1))

    @cached_property
    def masks(self) -> dict[str, Mask]:
        return self.split.masks(self.store.times)

    @property
    def step_s(self) -> int:
        if self.store.step_s is None:
            raise DataError(f"{self.path} holds one frame, and a sequence needs several.")
        return self.store.step_s

    @property
    def validates(self) -> bool:
        return bool(self.split.validation)

    def newest_inputs(self, part: str) -> Numbers:
        """The frame number of each sequence's forecast time. There may be none."""
        return select(
            self.store.records,
            self.store.grid.shape,
            self.step_s,
            self.masks[part],
            self.selections[part],
            history=self.history,
            steps=self.steps[part],
            past_may_leave=part == "test",
        )

    @cached_property
    def test_cases(self) -> Sequences:
        """What the test loader serves. It can be set to other cases."""
        return self.sequences("test")

    def sequences(self, part: str) -> Sequences:
        newest_inputs = self.newest_inputs(part)
        if not len(newest_inputs):
            raise DataError(self._why_empty(part))
        shape = (self.history, self.steps[part], self.domain, self.clutter_dbz)
        augmentation = self.augmentation if part == "train" else None
        return Sequences(self.store, newest_inputs, *shape, augmentation)

    def setup(self, stage: str) -> None:
        if stage == "fit":
            require_disjoint(self.masks, self.store.times)
            for part in PARTS[: 2 if self.validates else 1]:
                self.sequences(part)

    def train_dataloader(self) -> DataLoader[Any]:
        sequences = self.sequences("train")
        records = self.store.records[sequences.newest_inputs]
        weights = intensity_weights(records, **self.weighting) if self.weighting else None
        per_epoch = self.samples_per_epoch or len(sequences)
        sampler = TrainingSampler(
            len(sequences),
            per_epoch,
            self.batch_size,
            self._batches_done,
            self.seed,
            *self._ranks(),
            weights,
        )
        return self._loader(sequences, sampler, self.batch_size)

    def val_dataloader(self) -> DataLoader[Any] | list[DataLoader[Any]]:
        return self._case_loader(self.sequences("validation")) if self.validates else []

    def test_dataloader(self) -> DataLoader[Any]:
        return self._case_loader(self.test_cases)

    def _case_loader(self, cases: Sequences) -> DataLoader[Any]:
        """One case a batch, and each case counted on exactly one rank."""
        return self._loader(cases, each_case_once(len(cases), *self._ranks()), 1)

    def _batches_done(self) -> int:
        """Without a Trainer, every pass is the first epoch; change `seed` to vary it."""
        if self.trainer is None:
            return 0
        batches: Any = self.trainer.fit_loop.epoch_loop.batch_progress.total
        return batches.processed

    def _ranks(self) -> tuple[int, int]:
        if not torch.distributed.is_available() or not torch.distributed.is_initialized():
            return 0, 1
        return torch.distributed.get_rank(), torch.distributed.get_world_size()

    def _loader(self, sequences: Any, sampler: Any, batch_size: int) -> DataLoader[Any]:
        return DataLoader(
            sequences,
            batch_size,
            sampler=sampler,
            num_workers=self.workers,
            persistent_workers=self.workers > 0,
            multiprocessing_context=self.start_method if self.workers else None,
            pin_memory=torch.cuda.is_available(),
        )

    def _why_empty(self, part: str) -> str:
        selection, mask = self.selections[part], self.masks[part]
        wet = np.count_nonzero(
            mask & selection.wet_enough(self.store.records, self.store.grid.shape)
        )
        key = "data.selection" if part == "train" else f"data.selection.{part}"
        return (
            f"No {part} sequence in {self.path}: the split has {mask.sum()} frames, of which {wet} "
            f"are at least {selection.min_wet_fraction:.0%} wet, and a sequence needs "
            f"{self.history + self.steps[part]} in a row. Lower {key}.min_wet_fraction or widen "
            f"data.split.{part}"
            + {"validation": ", or set it to null.", "test": " (all takes every frame)."}.get(
                part, "."
            )
        )
