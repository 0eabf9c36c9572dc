"""What an evaluation finds. Reports are drawn from this alone, so it needs no torch."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from raincast.motion.corners import Points
from raincast.radar.grid import Grid
from raincast.reporting.case_scores import Array, CaseScores

OBSERVED = "observed"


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
        studies: Further cases by their title, each as its forecast "time", its "fields" and
            its "latest" input.
        latest: The latest input frame of the wettest case.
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
    latest: Array | None = None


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
    cases: CaseScores
