"""What an evaluation finds. Reports are drawn from this alone, so it needs no torch."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from raincast.motion.corners import Points
from raincast.radar.grid import Grid
from raincast.radar.times import Times

Array = NDArray[Any]
OBSERVED = "observed"
EVENT_MEAN = "mean over events"
# These have intervals, but would make the tables of each case and event several times as long.
SECONDARY = ("pod", "far", "frequency_bias", "fss")


def ratios(sums: Array) -> Array:
    """Divide the numerators in `sums` (..., 2) by their denominators. Division by 0 is NaN."""
    return sums[..., 0] / np.where(sums[..., 1] == 0, np.nan, sums[..., 1])


def lead_mean(sums: Array) -> Array:
    """Average (..., steps, scores, 2) to (..., scores), over the leads at which each is defined."""
    with warnings.catch_warnings(action="ignore"):
        return np.nanmean(ratios(sums), axis=-2)


@dataclass
class CaseScores:
    """The numerator and denominator of each score in each case, by which they can be pooled anew.

    Attributes:
        times: The cases' forecast times, sorted.
        thresholds: Those of the CSI.
        sums: For each model, an array (cases, steps, scores, 2).
        further: The labels of the scores that follow the MAE and the CSI.
        higher_is_better: The direction of each score that has one, by its metric.
    """

    times: Times
    thresholds: Sequence[float]
    sums: Mapping[str, Array]
    further: Sequence[dict[str, object]] = ()
    higher_is_better: Mapping[str, bool] = field(default_factory=dict)

    @property
    def labels(self) -> list[dict[str, object]]:
        """The metric and the threshold of each score, and the window of some."""
        csi = [{"metric": "csi", "threshold": threshold} for threshold in self.thresholds]
        return [{"metric": "mae", "threshold": np.nan}, *csi, *self.further]

    def rows(self, axes: Mapping[str, Any], **values: Array) -> pd.DataFrame:
        """Tabulate arrays of `values`, whose axes are `axes` and then the scores."""
        product = pd.MultiIndex.from_product([*map(list, axes.values()), range(len(self.labels))])
        table = product.set_names([*axes, "score"]).to_frame(index=False)
        labels = pd.DataFrame(self.labels).iloc[table.pop("score")].reset_index(drop=True)
        return table.join(labels).assign(**{name: np.ravel(x) for name, x in values.items()})

    def by_time(self) -> pd.DataFrame:
        """Return the main scores for each forecast time, averaged over the lead times."""
        values = np.stack(list(map(lead_mean, self.sums.values())))
        return _main(self.rows({"model": self.sums, "time": self.times}, value=values))

    def by_event(self, members: Mapping[str, Array], step_min: float) -> pd.DataFrame:
        """Pool the main scores within each event, whose cases `members` marks; add their mean."""
        members = {name: inside for name, inside in members.items() if inside.any()}
        values = ratios(self.pooled(members))
        leads = step_min * np.arange(1, values.shape[2] + 1)
        axes = {"model": self.sums, "event": members, "lead_min": leads}
        with warnings.catch_warnings(action="ignore"):
            mean = self.rows(axes | {"event": [EVENT_MEAN]}, value=np.nanmean(values, axis=1))
        return _main(pd.concat([self.rows(axes, value=values), mean], ignore_index=True))

    def pooled(self, members: Mapping[str, Array]) -> Array:
        """Add up the cases that each of `members` marks: (models, members, steps, scores, 2)."""
        return np.array(
            [
                [sums[inside].sum(axis=0) for inside in members.values()]
                for sums in self.sums.values()
            ]
        )


def _main(table: pd.DataFrame) -> pd.DataFrame:
    table = table[~table["metric"].isin(SECONDARY)].reset_index(drop=True)
    has_no_window = "window" in table and table["window"].isna().all()
    return table.drop(columns="window") if has_no_window else table


@dataclass
class Results:
    """What an evaluation found.

    Attributes:
        scores: The rows of scores.csv.
        cases: The sums behind the scores, for each case.
        example: The observation and each model's forecast of the wettest case, as (steps, y, x).
        example_time: The forecast time of that case.
        step_min: The time step.
        outages: The forecast times at which an outage among the inputs was filled.
        members: A few members of each ensemble in the wettest case, as (members, steps, y, x).
        grid: The grid of those fields.
        absences: Sentences that say what the forecasts lacked.
        unit: The name of the `ScoreUnit` of all scores and fields, or None for mm/h.
        studies: Further cases by their title, each as its forecast "time" and its "fields".
    """

    scores: pd.DataFrame
    cases: CaseScores
    example: dict[str, Array]
    example_time: np.datetime64
    step_min: float
    outages: Sequence[np.datetime64] = ()
    members: dict[str, Array] = field(default_factory=dict)
    grid: Grid | None = None
    absences: Sequence[str] = ()
    unit: str | None = None
    studies: dict[str, dict[str, Any]] = field(default_factory=dict)


@dataclass
class TrackExample:
    """One observed track and each model's prediction of it, for the report's gallery."""

    time: np.datetime64
    sinuosity: float
    observed: Points
    predicted: dict[str, Points]


@dataclass
class TrackResults:
    """The `scores`, the `properties` of all tracks, and the number that were `eligible`."""

    scores: pd.DataFrame
    properties: pd.DataFrame
    eligible: int
    gallery: list[TrackExample]
    # Per forecast time, for intervals.
    cases: "TrackScores | None" = None


@dataclass
class TrackScores(CaseScores):
    """The sums for each forecast time, as (times, 1, scores, 2).

    The scores are the error at each of `thresholds`, which here are lead times in minutes, and then
    the fraction inside the radius over all lead times.
    """

    @property
    def labels(self) -> list[dict[str, object]]:
        errors = [{"metric": "location_mean", "lead_min": lead} for lead in self.thresholds]
        return [*errors, {"metric": "location_inside", "lead_min": np.nan}]
