"""One archive with its split and selection."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raincast.archive.sources import open_source
from raincast.archive.store import FrameStore
from raincast.building import call
from raincast.data.resampling import ResampledStore
from raincast.data.selection import Numbers, Selection, intensity_weights, room_around, select
from raincast.data.sequences import Augmentation, Sequences
from raincast.data.splits import PARTS, Mask, Split
from raincast.errors import ConfigError, DataError, require_count
from raincast.nowcasting.layers import Layers
from raincast.radar.containers import Source
from raincast.radar.options import ReadOptions

Settings = Mapping[str, Any] | None


class DataSource:
    """Sequences from a store, raw files or the sample, split by time and read lazily.

    Training sequences have `train_steps` targets; scored ones have `steps`, or `validation_steps`.
    conf/data/radar.yaml explains the other settings.
    """

    name: str | None
    layers = Layers()

    def __init__(
        self,
        path: Source,
        *,
        name: str = "",
        share: float = 1,
        thin: int = 1,
        coarsen: int = 1,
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
        workers: int | None = 0,
    ) -> None:
        for key, count in (("steps", steps), ("thin", thin), ("coarsen", coarsen)):
            require_count(f"data.{key}", count)
        for key, count in (("border", border), ("workers", workers or 0)):
            require_count(f"data.{key}", count, minimum=0)
        if not isinstance(share, int | float) or not share >= 0:
            raise ConfigError(f"The share of the source {name} must be 0 or more, not {share!r}.")
        self.path, self.options = path, call("read", ReadOptions, read)
        self.name, self.share, self.thin, self.coarsen = name, share, thin, coarsen
        self.border, self.domain, self.workers = border, domain, workers
        self.steps = {"validation": validation_steps or steps, "test": steps}
        DataSource.fit_to(self, history=history, train_steps=train_steps)
        self.split = call("data.split", Split, split)
        common = {key: value for key, value in (selection or {}).items() if key not in PARTS}
        self.selections = {
            part: call("data.selection", Selection, {**common, **(selection or {}).get(part, {})})
            for part in PARTS
        }
        self.clutter_dbz = clutter_dbz
        self.augmentation = call("data.augment", Augmentation, augment)
        self.weighting = weighting if weighting and weighting.get("power") else None

    def fit_to(self, *, history: int, train_steps: int) -> None:
        """Give sequences the frames that a model needs."""
        self.history, self.steps["train"] = history, train_steps
        self.steps["validation"] = max(self.steps["validation"], train_steps)

    @cached_property
    def store(self) -> FrameStore:
        store = open_source(self.path, self.options, workers=self.workers or 1)
        if self.thin == self.coarsen == 1:
            return store
        return ResampledStore(store, thin=self.thin, coarsen=self.coarsen)

    @cached_property
    def masks(self) -> dict[str, Mask]:
        return self.split.masks(self.store.times)

    @property
    def step_s(self) -> int:
        if self.store.step_s is None:
            raise DataError(f"{self.path} holds one frame, and a sequence needs several.")
        return self.store.step_s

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

    def sequences(self, part: str) -> Sequences:
        newest_inputs = self.newest_inputs(part)
        if not len(newest_inputs):
            raise DataError(self._why_empty(part))
        shape = (self.history, self.steps[part], self.domain, self.clutter_dbz)
        if part != "train":
            return Sequences(self.store, newest_inputs, *shape, layers=self.layers)
        room = room_around(self.store.records, self.step_s, self.masks[part])[newest_inputs]
        return Sequences(self.store, newest_inputs, *shape, self.augmentation, room, self.layers)

    def chances(self, sequences: Sequences) -> NDArray[np.float64]:
        """Of drawing each of this source's `sequences`; they add up to its share."""
        records = self.store.records[sequences.newest_inputs]
        return self.share * intensity_weights(records, **self.weighting or {"power": 0})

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
