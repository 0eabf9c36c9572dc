"""Score track extrapolators on a table of observed tracks."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from raincast.archive.store import FrameStore
from raincast.errors import ConfigError, DataError
from raincast.metrics import LocationError
from raincast.metrics.location import sinuosity_class
from raincast.metrics.scorecard import score_table
from raincast.models.tracks import TrackExtrapolator
from raincast.motion.corners import Points
from raincast.products.track_table import PROPERTIES
from raincast.radar.times import show_time

GALLERY_PER_CLASS = 3


@dataclass
class TrackExample:
    time: np.datetime64
    sinuosity: float
    observed: Points
    predicted: dict[str, Points]


@dataclass
class TrackResults:
    scores: pd.DataFrame
    properties: pd.DataFrame
    eligible: int
    gallery: list[TrackExample]


@dataclass
class TrackEvaluation:
    """Forecast time is `age` steps after detection. A track is eligible if every model predicts
    each of its leads, so that all are scored on the same tracks."""

    models: Sequence[TrackExtrapolator]
    store: FrameStore
    age: int
    steps: int
    eligible: int = 0
    gallery: dict[int, list[TrackExample]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        cell_km = self.store.grid.cell_km
        self.errors = {m.label: LocationError(self.steps, cell_km=cell_km) for m in self.models}
        if len(self.errors) < len(self.models):
            raise ConfigError("Two of the extrapolators are the same. Leave one out.")
        for model in self.models:
            if model.history > self.age + 1:
                raise ConfigError(
                    f"{model.label} looks back further than a track is old at forecast time. "
                    "Raise forecast_min."
                )

    def run(self, chunks: Iterable[pd.DataFrame]) -> TrackResults:
        step_s = self.store.step_s or 0
        properties = []
        for chunk in chunks:
            properties.append(chunk[["start", *PROPERTIES]])
            for start, tracks in chunk[chunk["points"].map(len) > self.age + 1].groupby("start"):
                self._score(
                    np.datetime64(start, "s") + np.timedelta64(self.age * step_s, "s"), tracks
                )
        if not self.eligible:
            raise DataError(
                "No track lasts beyond forecast time with a prediction from every model. "
                "Use more or wetter frames, or lower forecast_min."
            )
        tables = [metric.table().assign(model=name) for name, metric in self.errors.items()]
        gallery = [example for _, examples in sorted(self.gallery.items()) for example in examples]
        scores = score_table(tables, step_s / 60)
        return TrackResults(scores, pd.concat(properties), self.eligible, gallery)

    def _score(self, time: np.datetime64, tracks: pd.DataFrame) -> None:
        paths = np.full((len(tracks), self.age + 1 + self.steps, 2), np.nan, np.float32)
        for path, points in zip(paths, tracks["points"], strict=True):
            path[: len(points)] = points[: len(path)]
        past, observed = paths[:, : self.age + 1], paths[:, self.age + 1 :]
        flow_source = cache(lambda flow: flow(self._frames(time, flow.pairs + 1)))
        predicted = {model.label: model(past, self.steps, flow_source) for model in self.models}
        failed = [
            (np.isnan(p) & np.isfinite(observed)).any(axis=(1, 2)) for p in predicted.values()
        ]
        eligible, winding = ~np.any(failed, axis=0), tracks["sinuosity"].to_numpy(copy=True)
        self.eligible += int(eligible.sum())
        for name, metric in self.errors.items():
            metric.update(*(x[eligible] for x in (predicted[name], observed, past[:, -1], winding)))
        for row in np.flatnonzero(eligible):
            example = TrackExample(
                time, winding[row], paths[row], {name: p[row] for name, p in predicted.items()}
            )
            self._consider(example)

    def _consider(self, example: TrackExample) -> None:
        """The gallery shows the first of the longest tracks of each class."""
        shown = self.gallery.setdefault(int(sinuosity_class(example.sinuosity)), [])
        shown.append(example)
        shown.sort(key=lambda candidate: np.isnan(candidate.observed).sum())
        del shown[GALLERY_PER_CLASS:]

    def _frames(self, time: np.datetime64, count: int) -> Any:
        end = int(self.store.times.searchsorted(time, "right"))
        if end < count or self.store.times[end - 1] != time:
            raise DataError(
                f"The data has no frame for {show_time(time)}, which a track needs. "
                "Give the data= from which the tracks were made."
            )
        return self.store.read(range(end - count, end))
