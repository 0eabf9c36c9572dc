"""One archive with its split and selection."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raincast.archive.client import shown
from raincast.archive.sources import open_source
from raincast.archive.store import FrameStore
from raincast.config.building import call
from raincast.config.checking import checked
from raincast.data.augmentation import Augmentation
from raincast.data.hko7 import Hko7Store
from raincast.data.resampling import ResampledStore
from raincast.data.selection import Numbers, Selection, intensity_weights, room_around, select
from raincast.data.sequences import Sequences
from raincast.data.splits import PARTS, Mask, Split
from raincast.errors import ConfigError, DataError
from raincast.machine.files import is_store
from raincast.nowcasting.layers import Layers
from raincast.radar.benchmarks import EVENT_READERS
from raincast.radar.options import ReadOptions
from raincast.radar.times import show_time

SettingsGroup = Mapping[str, Any] | None
HISTORY = 4  # the past frames of a case, unless data.history says otherwise


class DataSource:
    """The sequences of one archive, split by time and read lazily.

    Args:
        settings: The arguments of `RadarDataModule` that apply to it, with its `name` and `share`.
    """

    def __init__(self, settings: Mapping[str, Any]) -> None:
        given = SimpleNamespace(**settings)
        if not isinstance(given.share, int | float) or not given.share >= 0:
            raise ConfigError(
                f"The share of the source {given.name} must be 0 or more, not {given.share!r}."
            )
        self.path, self.options = given.path, call("read", ReadOptions, given.read)
        self.name, self.share, self.workers = given.name, given.share, given.workers
        self.thin, self.coarsen, self.clutter_dbz = given.thin, given.coarsen, given.clutter_dbz
        self.border, self.domain = given.border, given.domain
        self.steps = {"validation": given.validation_steps or given.steps, "test": given.steps}
        self.layers = Layers()
        self.stated_history: int | None = given.history
        self.fit_to(history=given.history or HISTORY, train_steps=given.train_steps)
        self.split = call("data.split", Split, given.split)
        selection = given.selection or {}
        common = {key: value for key, value in selection.items() if key not in PARTS}
        call("data.selection", Selection, common)
        self.selections = {
            part: call(f"data.selection.{part}", Selection, common | (selection.get(part) or {}))
            for part in PARTS
        }
        self.augmentation = call("data.augment", Augmentation, given.augment)
        weighting = checked("data.weighting", intensity_weights, given.weighting or {})
        self.weighting = weighting if weighting.get("power") else None

    def fit_to(self, *, history: int, train_steps: int) -> None:
        """Give sequences `history` past frames and, in training, `train_steps` future ones."""
        self.history, self.steps["train"] = history, train_steps

    @cached_property
    def store(self) -> FrameStore:
        """The frames. Raw files are ingested into the cache on first use."""
        if self.options.benchmark != "hko7":
            return self._opened(self.options)
        if is_store(self.path):
            raise ConfigError("HKO-7's inputs need its own files, not a store. Name their folder.")
        whole = self._opened(replace(self.options, unmasked=True))
        return Hko7Store(self._opened(self.options), whole)

    def _opened(self, options: ReadOptions) -> FrameStore:
        store = open_source(self.path, options, workers=self.workers or 1)
        if self.thin == self.coarsen == 1:
            return store
        return ResampledStore(store, thin=self.thin, coarsen=self.coarsen)

    @cached_property
    def masks(self) -> dict[str, Mask]:
        """Which frames belong to each split."""
        return self.split.masks(self.store.times, self.store.event_numbers, self.store.events)

    @property
    def unit(self) -> str | None:
        """The name of the `ScoreUnit` in which this data is scored, or None for mm/h."""
        return self.options.benchmark if self.options.benchmark in EVENT_READERS else None

    @property
    def step_s(self) -> int:
        """The time step in seconds."""
        if self.store.step_s is None:
            raise DataError(f"{shown(self.path)} holds one frame, and a sequence needs several.")
        return self.store.step_s

    def newest_inputs(self, part: str, selection: Selection | None = None) -> Numbers:
        """Return the number of the frame at each sequence's forecast time, in the split `part`."""
        numbers = self._selected(part, selection or self.selections[part], self._history(part))
        return numbers if part == "train" else numbers[self._is_observed(numbers, part)]

    def unobserved(self, part: str) -> int:
        """Count the cases of the split `part` that are left out because the radar saw nothing."""
        numbers = self._selected(part, self.selections[part], self._history(part))
        return int(np.count_nonzero(~self._is_observed(numbers, part)))

    def _history(self, part: str) -> int:
        """Return how many past frames a sequence must have."""
        if part == "train":
            return self.history
        usual = range(HISTORY, 0, -1)
        possible = (count for count in usual if len(self._selected(part, Selection(), count)))
        return max(self.history, self.stated_history or next(possible, 1))

    def _selected(self, part: str, selection: Selection, history: int) -> Numbers:
        return select(
            self.store.records,
            self.store.grid.shape,
            self.step_s,
            self.masks[part],
            selection,
            history=history,
            steps=self.steps[part],
            past_may_leave=part == "test",
        )

    def _is_observed(self, numbers: Numbers, part: str) -> Mask:
        """Say which sequences have data in their latest frame, and in any of their targets."""
        has_data = self.store.records["valid"] > 0
        so_far = np.cumsum(has_data)
        return has_data[numbers] & (so_far[numbers + self.steps[part]] > so_far[numbers])

    def sequences(self, part: str) -> Sequences:
        """Return the dataset of the split `part`, or say in an error why it is empty."""
        newest_inputs = self.newest_inputs(part)
        if not len(newest_inputs):
            raise DataError(self._why_empty(part))
        # Validation also serves the targets of the loss. They do not decide its cases, which are
        # then the same for models with other rollouts.
        steps = max(self.steps[part], self.steps["train"] if part == "validation" else 0)
        shape = (self.history, steps, self.domain, self.clutter_dbz)
        augmentation = self.augmentation if part == "train" else None
        room = room_around(self.store.records, self.step_s, self.masks[part])
        return Sequences(self.store, newest_inputs, *shape, augmentation, room, self.layers)

    def chances(self, sequences: Sequences) -> NDArray[np.float64]:
        """Return the probability of drawing each of `sequences`.

        They add up to the source's share.
        """
        records = self.store.records[sequences.newest_inputs]
        return self.share * intensity_weights(records, **self.weighting or {"power": 0})

    def _why_empty(self, part: str) -> str:
        """Name the first cause: no frames in the split, too few in a row, or the selection."""
        selection, mask, store = self.selections[part], self.masks[part], self.store
        start = f"No {part} sequence in {shown(self.path)}:"
        history = self._history(part)
        otherwise = {"validation": ", or set it to null", "test": " (all takes every frame)"}
        widen = f"data.split.{part}{otherwise.get(part, '')}."
        if not mask.any():
            first, last = map(show_time, store.times[[0, -1]])
            is_limited = self.split.months and part != "test"
            months = f", in the months {self.split.months}" if is_limited else ""
            return (
                f"{start} data.split.{part}={getattr(self.split, part)} takes none of its frames, "
                f"which run from {first} to {last}{months}. Change {widen}"
            )
        if part != "train" and self.unobserved(part):
            return f"{start} the radar has no data in any of its cases. Widen {widen}"
        if not len(self.newest_inputs(part, Selection())):
            longest = room_around(store.records, self.step_s, mask)[mask].sum(axis=1).max() + 1
            steps = {"train": "the model's lead times", "validation": "data.validation_steps"}
            return (
                f"{start} a sequence needs {history} + {self.steps[part]} frames in a row, "
                f"and the split's {mask.sum()} frames have at most {longest} without a gap. Lower "
                f"{steps.get(part, 'data.steps')}, or widen {widen}"
            )
        key = "data.selection" if part == "train" else f"data.selection.{part}"
        wet_only = replace(selection, every_min=None, condition=None, heavy=False)
        if len(self.newest_inputs(part, wet_only)):
            rule = "condition" if selection.condition else "every_min"
            return f"{start} {key}.{rule}={getattr(selection, rule)} leaves none. Relax it."
        wet = np.count_nonzero(mask & selection.wet_enough(store.records, store.grid.shape))
        return (
            f"{start} the split has {mask.sum()} frames, of which {wet} are at least "
            f"{selection.min_wet_fraction:.0%} wet, and a sequence needs "
            f"{history + self.steps[part]} in a row. Lower {key}.min_wet_fraction or widen "
            f"{widen}"
        )
