"""The LightningDataModule over one or several archives."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader

from raincast.archive.client import shown
from raincast.config.building import merged
from raincast.config.checking import Count, Whole, checked
from raincast.data.samplers import TrainingSampler, each_case_once, spread_order
from raincast.data.sequences import Mixture, Sequences
from raincast.data.source import DataSource, SettingsGroup
from raincast.data.splits import require_disjoint
from raincast.errors import ConfigError, require_choice, require_within_limits
from raincast.machine.cores import loader_workers
from raincast.machine.memory import available_bytes
from raincast.machine.signals import worker_setup
from raincast.nowcasting.forecaster import Forecaster
from raincast.nowcasting.layers import Layers
from raincast.radar.containers import Source
from raincast.radar.grid import Grid
from raincast.radar.times import Times

log = logging.getLogger(__name__)

# The settings that one of several sources cannot have for itself.
OF_THE_WHOLE = {"sources", "source", "batch_size", "samples_per_epoch", "start_method", "seed"}
OF_THE_WHOLE |= {"validation_cases", "memory_gb"}
# By default, decoded frames may take this fraction of the free memory, and on a CPU only so much.
MEMORY_FRACTION, CPU_MEMORY_BYTES = 0.4, 2e9


class RadarDataModule(LightningDataModule):
    """Serves sequences of radar frames from one or several archives.

    A batch holds "past" (batch, history, y, x) and "future" (batch, steps, y, x), in mm/h with NaN
    for no data. The arguments are the keys of the config group `data`, and conf/data/radar.yaml
    lists those of its subgroups.

    Args:
        path: A frame store, raw radar files, or "raincast:sample".
        sources: Several archives, each with a `path`, a `share` of the training draws, a `name`,
            and whichever of these arguments differ for it. Training and validation use all of them,
            and testing the first.
        source: The name of one of `sources`, to use alone.
        thin: Keep every n-th frame.
        coarsen: Average blocks of n x n cells.
        history: Number of past frames that each validation and test case has, whatever the
            model. By default 4, or as many as there are. A batch holds as many as the model takes.
        train_steps: Number of future frames in training. A model sets this too.
        validation_steps: Number of future frames in validation; by default `steps`.
        validation_cases: The most cases of each source that validation takes, evenly spread.
        steps: Number of future frames in testing.
        border: Number of cells at each edge that are not scored.
        domain: Use only the central square of this side, in cells.
        clutter_dbz: Echoes above this become 0 dBZ.
        read: The arguments of `raincast.read`, for raw files.
        split: Which frames belong to "train", "validation" and "test".
        selection: What a sequence must be like, such as its `min_wet_fraction`.
        augment: Random changes to training sequences, such as `crop` and `flip`.
        weighting: Draw wetter sequences more often, by `power` and `floor`.
        batch_size: Number of training sequences in a batch, on each process.
        samples_per_epoch: Number of sequences between validations; by default each one once.
        workers: Number of loader processes. None is none on a CPU, and the spare cores beside a
            GPU.
        memory_gb: The memory in which each process may keep decoded training frames, for the
            stores that fit. None is 40% of what is free, and at most 2 on a CPU.
        start_method: How workers start: "fork", "spawn" or "forkserver".
        seed: The seed of the order and the augmentation.

    Raises:
        ConfigError: An argument is unknown or out of range.
    """

    def __init__(
        self,
        path: Source | None = None,
        *,
        sources: Sequence[Mapping[str, Any]] = (),
        source: str | None = None,
        thin: Count = 1,
        coarsen: Count = 1,
        history: Count | None = None,
        train_steps: int = 1,
        validation_steps: Count | None = None,
        validation_cases: Count = 300,
        steps: Count = 12,
        border: Whole = 0,
        domain: Count | None = None,
        clutter_dbz: float | None = None,
        read: SettingsGroup = None,
        split: SettingsGroup = None,
        selection: SettingsGroup = None,
        augment: SettingsGroup = None,
        weighting: SettingsGroup = None,
        batch_size: Count = 2,
        samples_per_epoch: Count | None = None,
        workers: Whole | None = 0,
        memory_gb: float | None = None,
        start_method: str | None = None,
        seed: int = 0,
    ) -> None:
        given = {key: value for key, value in locals().items() if key not in ("self", "__class__")}
        super().__init__()
        given = checked("data", RadarDataModule, given)
        require_within_limits(given, "data")
        require_choice("data.start_method", start_method, (None, "fork", "spawn", "forkserver"))
        common = {key: value for key, value in given.items() if key not in OF_THE_WHOLE}
        named = _named({**common, "name": None, "share": 1}, sources or (), source)
        self.sources = list(map(DataSource, named))
        self.batch_size, self.samples_per_epoch = given["batch_size"], samples_per_epoch
        self.start_method, self.seed = start_method, seed
        self.validation_cases, self.memory_gb = given["validation_cases"], given["memory_gb"]
        self.warned_of: set[str | None] = set()

    @property
    def first(self) -> DataSource:
        """The source that is tested, and whose resolution a model takes."""
        return self.sources[0]

    @property
    def validated(self) -> list[DataSource]:
        """The sources that have a validation split, in the order of a batch's "source"."""
        return [source for source in self.sources if source.split.validation]

    @property
    def validates(self) -> bool:
        """Whether there is any validation data."""
        return bool(self.validated)

    def fit_to(self, *, history: int, train_steps: int) -> None:
        """Serve `history` past frames and, in training, `train_steps` future ones."""
        if history != self.first.history:
            self.__dict__.pop("test_cases", None)
        for source in self.sources:
            source.fit_to(history=history, train_steps=train_steps)

    def serve(self, layers: Layers) -> None:
        """Add a model's auxiliary predictors, its `layers`, to every batch."""
        if layers != self.first.layers:
            self.__dict__.pop("test_cases", None)
        for source in self.sources:
            source.layers = layers

    def uses(self, part: str) -> list[tuple[Grid, Times]]:
        """Return the grid and the forecast times of each source, in the split `part`."""
        sources = self.validated if part == "validation" else [s for s in self.sources if s.share]
        return [
            (sequences.grid, sequences.times)
            for sequences in (source.sequences(part) for source in sources)
        ]

    @cached_property
    def test_cases(self) -> Sequences:
        """The sequences that the test loader serves. It can be set to other ones."""
        return self.first.sequences("test")

    def setup(self, stage: str) -> None:
        model = self.trainer.lightning_module if self.trainer else None
        if isinstance(model, Forecaster):
            steps = getattr(model, "train_steps", self.first.steps["train"])
            self.fit_to(history=model.history, train_steps=steps)
            self.serve(model.info.layers)
        if self.trainer and isinstance(limit := self.trainer.limit_val_batches, int) and limit:
            self.trainer.limit_val_batches = max(limit, len(self.validated))  # each has a case
        if stage == "fit":
            for source in self.sources:
                require_disjoint(source.masks, source.store.times)
            self._training()
            for source in self.validated:
                source.sequences("validation")
                if count := source.unobserved("validation"):
                    self._warn_unobserved(source.name, count)
            for grid, times in (
                self.uses("train") + self.uses("validation") if self.first.layers else ()
            ):
                self.first.layers.require(grid, times)

    def _warn_unobserved(self, name: str | None, count: int) -> None:
        if name not in self.warned_of:  # Lightning sets the module up again
            self.warned_of.add(name)
            log.warning("%d validation cases of %s have no data, and are left out.", count, name)

    def _training(self) -> dict[DataSource, Sequences]:
        parts = {source: source.sequences("train") for source in self.sources if source.share}
        if not parts:
            raise ConfigError("Every share in data.sources is 0, which leaves nothing to train on.")
        shapes = {source.name: part.shape for source, part in parts.items()}
        if self.batch_size > 1 and len(set(shapes.values())) > 1:
            raise ConfigError(
                f"Sequences of different sizes cannot share a batch: {shapes}. Set "
                f"data.augment.crop to at most {min(map(min, shapes.values()))}."
            )
        return parts

    def train_dataloader(self) -> DataLoader[Any]:
        parts = self._training()
        self._keep_in_memory(parts)
        sequences, weights = Mixture(list(parts.values())), None
        if self.sources[1:] or self.first.weighting:
            weights = np.concatenate([source.chances(part) for source, part in parts.items()])
            weights /= weights.sum()
        sampler = TrainingSampler(
            len(sequences),
            self.samples_per_epoch or len(sequences),
            self.batch_size,
            self._batches_done,
            self.seed,
            *self._ranks(),
            weights,
            self._batch_limit(),
        )
        return self._loader(sequences, sampler, self.batch_size)

    def validation_sequences(self) -> list[Sequences]:
        """Return the cases that validation takes of each source. They are the same each time."""
        parts = []
        for source in self.validated:
            cases = source.sequences("validation")
            count = min(len(cases), self.validation_cases)
            numbers = cases.newest_inputs[np.linspace(0, len(cases) - 1, count).round().astype(int)]
            parts.append(replace(cases, newest_inputs=numbers, with_earlier=True))
        return parts

    def val_dataloader(self) -> DataLoader[Any] | list[DataLoader[Any]]:
        if not self.validates:
            return []
        parts = self.validation_sequences()
        # The Trainer's `limit_val_batches` takes the first ones.
        order = spread_order(list(map(len, parts)))
        draws = each_case_once(len(order), *self._ranks())
        return self._loader(
            Mixture(parts), [x._replace(position=order[x.position]) for x in draws], 1
        )

    def test_dataloader(self) -> DataLoader[Any]:
        cases = replace(self.test_cases, with_earlier=True)
        return self._loader(cases, each_case_once(len(cases), *self._ranks()), 1)

    def predict_dataloader(self) -> DataLoader[Any]:
        return self.test_dataloader()

    def _is_on_gpu(self) -> bool:
        return self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"

    def _keep_in_memory(self, sources: Iterable[DataSource]) -> None:
        """Let the stores that fit keep what they decode, the most drawn for their size first."""
        room = (
            MEMORY_FRACTION * available_bytes() / (self.trainer.num_devices if self.trainer else 1)
        )
        room = room if self._is_on_gpu() else min(room, CPU_MEMORY_BYTES)
        room = room if self.memory_gb is None else self.memory_gb * 1e9
        for source in sorted(sources, key=lambda source: source.store.nbytes / source.share):
            if source.store.nbytes <= room:
                room -= source.store.nbytes
                source.store.keep_in_memory()

    def _batches_done(self) -> int:
        """Count the run's batches so far. Without a Trainer, every pass is the first epoch."""
        if self.trainer is None:
            return 0
        batches: Any = self.trainer.fit_loop.epoch_loop.batch_progress.total
        return batches.processed

    def _batch_limit(self) -> int | float:
        return self.trainer.limit_train_batches if self.trainer else 1.0

    def _ranks(self) -> tuple[int, int]:
        if not torch.distributed.is_available() or not torch.distributed.is_initialized():
            return 0, 1
        return torch.distributed.get_rank(), torch.distributed.get_world_size()

    def _loader(self, sequences: Any, sampler: Any, batch_size: int) -> DataLoader[Any]:
        on_gpu = self._is_on_gpu()
        workers = self.first.workers or 0
        if self.first.workers is None and self.trainer is not None and on_gpu:
            workers = loader_workers(self.trainer.num_devices)
        return DataLoader(
            sequences,
            batch_size=batch_size,
            sampler=sampler,
            num_workers=workers,
            worker_init_fn=worker_setup() if workers else None,
            persistent_workers=workers > 0,
            multiprocessing_context=self.start_method if workers else None,
            prefetch_factor=4 if workers and on_gpu else None,
            pin_memory=on_gpu or (self.trainer is None and torch.cuda.is_available()),
        )


def _named(
    common: Mapping[str, Any], sources: Sequence[Mapping[str, Any]], only: str | None
) -> list[dict[str, Any]]:
    """Return each source's whole settings. A source with no name is called after its path."""
    named = {}
    for entry in sources or [{}]:
        changes = entry if isinstance(entry, Mapping) else {"path": entry}
        if unknown := changes.keys() - common.keys():
            raise ConfigError(
                f"data.sources has no setting {min(unknown)}. It takes: {', '.join(common)}."
            )
        settings = merged(common, checked("data.sources", RadarDataModule, changes))
        if settings["path"] is None:
            raise ConfigError("data.path is needed, or a path in each of data.sources.")
        name = str(settings.get("name") or Path(shown(settings["path"])).name)
        if name in named:
            raise ConfigError(f"Two of data.sources are called {name}. Give each its own name.")
        named[name] = {**settings, "name": name}
    if only is not None:
        require_choice("data.source", only, named)
    return [named[only]] if only else list(named.values())
