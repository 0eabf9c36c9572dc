"""Score track extrapolators on a table of observed tracks."""

from collections.abc import Iterable, Iterator, Sequence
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
from raincast.radar.times import show_time
from raincast.reporting.case_scores import CaseScores, placed
from raincast.reporting.results import TrackExample, TrackResults
from raincast.tables.track_table import PROPERTIES

GALLERY_PER_CLASS = 3


@dataclass
class TrackEvaluation:
    """Scores track extrapolators, with forecast time `age` steps after each track's detection.

    A track is eligible if every model predicts each of its lead times, so that all models are
    scored on the same tracks.
    """

    models: Sequence[TrackExtrapolator]
    store: FrameStore
    age: int
    steps: int
    eligible: int = 0
    gallery: dict[int, list[TrackExample]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        cell_km = self.store.grid.cell_km
        self.sums: dict[np.datetime64, Any] = {}
        self.radii = np.zeros((len(self.models), self.steps, 3))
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
        """Score the tracks in `chunks` of the track table."""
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
        scores = score_table([*tables, *self._radius_tables()], step_s / 60)
        times = np.array(sorted(self.sums))
        by_model = np.stack([self.sums[time].reshape(len(self.models), 1, -1) for time in times], 1)
        parts = {
            n: [{"times": times, "sums": x}] for n, x in zip(self.errors, by_model, strict=True)
        }
        # Each lead time is a score of its own here, since the later ones have fewer tracks.
        leads = step_s / 60 * np.arange(1, self.steps + 1)
        labels = [{"metric": "location_mean", "lead_min": x, "formula": "ratio"} for x in leads]
        labels.append({"metric": "location_inside", "lead_min": np.nan, "formula": "ratio"})
        cases = CaseScores(times, placed(labels), parts, {0: np.nan})
        return TrackResults(scores, pd.concat(properties), self.eligible, gallery, cases)

    def _score(self, time: np.datetime64, tracks: pd.DataFrame) -> None:
        paths = np.full((len(tracks), self.age + 1 + self.steps, 2), np.nan, np.float32)
        for path, points in zip(paths, tracks["points"], strict=True):
            path[: len(points)] = points[: len(path)]
        past, observed = paths[:, : self.age + 1], paths[:, self.age + 1 :]
        flow_source = cache(lambda flow: flow(self._frames(time, flow.pairs + 1)))
        answers = [model.with_radius(past, self.steps, flow_source) for model in self.models]
        predicted = {m.label: answer[0] for m, answer in zip(self.models, answers, strict=True)}
        failed = [
            (np.isnan(p) & np.isfinite(observed)).any(axis=(1, 2)) for p in predicted.values()
        ]
        eligible, winding = ~np.any(failed, axis=0), tracks["sinuosity"].to_numpy(copy=True)
        self.eligible += int(eligible.sum())
        for name, metric in self.errors.items():
            metric.update(*(x[eligible] for x in (predicted[name], observed, past[:, -1], winding)))
        self._add_sums(time, answers, np.where(eligible[:, None, None], observed, np.nan))
        for row in np.flatnonzero(eligible):
            example = TrackExample(
                time, winding[row], paths[row], {name: p[row] for name, p in predicted.items()}
            )
            self._consider(example)

    def _add_sums(self, time: np.datetime64, answers: list[Any], observed: Points) -> None:
        known = np.isfinite(observed[..., 0])
        sums = self.sums.setdefault(time, np.zeros((len(answers), self.steps + 1, 2)))
        for model_sums, radii, (positions, radius) in zip(sums, self.radii, answers, strict=True):
            error = np.linalg.norm(positions - observed, axis=2) * self.store.grid.cell_km
            model_sums[:-1] += np.transpose([np.nansum(error, axis=0), known.sum(axis=0)])
            if radius is not None:
                parts = np.sum([error <= radius, radius * known, known], axis=1).T
                radii += parts
                model_sums[-1] += parts[:, ::2].sum(axis=0)

    def _radius_tables(self) -> Iterator[pd.DataFrame]:
        for name, sums in zip(self.errors, self.radii, strict=True):
            if sums.any():
                means = sums[:, :2] / np.where(sums[:, 2:] > 0, sums[:, 2:], np.nan)
                rows = {"model": name, "lead": np.arange(1, self.steps + 1), "group": "all"}
                for metric, values in zip(
                    ("location_inside", "location_radius"), means.T, strict=True
                ):
                    yield pd.DataFrame({**rows, "metric": metric, "value": values})

    def _consider(self, example: TrackExample) -> None:
        """Keep `example` for the gallery if it is among the longest tracks of its class."""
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
