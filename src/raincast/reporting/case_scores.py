"""Each model's sums for each case, from which all pooled scores and their intervals follow."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from raincast.errors import DataError
from raincast.formulas import FORMULAS
from raincast.radar.times import Times

Array = NDArray[Any]
Label = dict[str, Any]
EVENT_MEAN = "mean over events"
# These have intervals, but would make the tables of each case and event several times as long.
SECONDARY = ("pod", "far", "frequency_bias", "fss", "rmse", "ets", "hss")
CASES_AT_ONCE = 2000


def placed(labels: Sequence[Label]) -> list[Label]:
    """Give each score's label the "start" of its terms, for sums that follow in this order."""
    starts = np.cumsum([0, *(FORMULAS[label["formula"]].terms for label in labels)]).tolist()
    return [label | {"start": start} for label, start in zip(labels, starts, strict=False)]


def lead_mean(values: Array) -> Array:
    """Average (..., leads, scores) over the lead times at which each score is defined."""
    with warnings.catch_warnings(action="ignore"):
        return np.nanmean(values, axis=-2)


@dataclass
class CaseScores:
    """The sums behind each score in each case. They are read part by part, and never all at once.

    Attributes:
        times: The cases' issue times, sorted.
        labels: For each score: its "metric", its "threshold" and the like, its "formula", and the
            "start" of its terms.
        parts: For each model, its "times" and "sums" (cases, steps, terms), in any number of
            parts. A part is a mapping, or the path of an .npz file within `folder`.
        leads: The lead times in minutes that are used, by their step from 0.
        higher_is_better: The direction of each score that has one, by its metric.
        folder: The evaluation's folder.
    """

    times: Times
    labels: Sequence[Label]
    parts: Mapping[str, Sequence[Any]]
    leads: Mapping[int, float]
    higher_is_better: Mapping[str, bool] = field(default_factory=dict)
    folder: str = "."

    def values(self, sums: Array) -> Array:
        """Turn `sums` (..., terms) into scores (..., scores). Division by 0 is NaN."""

        def score(formula: Any, terms: Array) -> Array:
            numerator, denominator = formula.fraction(*terms)
            return numerator / np.where(denominator == 0, np.nan, denominator)

        return self._of_each_score(score, sums)

    def weights(self, sums: Array) -> Array:
        """Say how much `sums` (..., terms) bear on each score, as (..., scores)."""
        return self._of_each_score(lambda formula, terms: formula.weight(*terms), sums)

    def pooled(self, model: str, groups: Array, count: int) -> Array:
        """Add a model's cases up by their number in `groups`, as (count, leads, terms).

        A case whose number is negative is left out.
        """
        totals: Any = None
        for numbers, sums in self._chunks(model):
            totals = np.zeros((count + 1, *sums.shape[1:])) if totals is None else totals
            np.add.at(totals, groups[numbers].clip(min=-1), sums)
        return totals[:-1]

    def by_case(self, model: str) -> Array:
        """Return a model's scores as (cases, scores), averaged over the lead times."""
        values = np.empty((len(self.times), len(self.labels)))
        for numbers, sums in self._chunks(model):
            values[numbers] = lead_mean(self.values(sums))
        return values

    def only(self, wanted: Callable[[Label], bool]) -> "CaseScores":
        """Return these sums with the scores whose label is `wanted`."""
        return replace(self, labels=list(filter(wanted, self.labels)))

    def rows(self, axes: Mapping[str, Any], **values: Array) -> pd.DataFrame:
        """Tabulate arrays of `values`, whose axes are `axes` and then the scores."""
        product = pd.MultiIndex.from_product([*map(list, axes.values()), range(len(self.labels))])
        table = product.set_names([*axes, "score"]).to_frame(index=False)
        labels = pd.DataFrame(self.labels).drop(columns=["formula", "start"])
        labels = labels.iloc[table.pop("score")].reset_index(drop=True)
        return table.join(labels).assign(**{name: np.ravel(x) for name, x in values.items()})

    def by_time(self) -> Iterator[pd.DataFrame]:
        """Yield the main scores for each issue time, averaged over the lead times, in pieces."""
        main = self.only(is_main)
        for model in self.parts:
            values = main.by_case(model)
            for first in range(0, len(values), CASES_AT_ONCE):
                piece = slice(first, first + CASES_AT_ONCE)
                yield main.rows({"model": [model], "time": self.times[piece]}, value=values[piece])

    def by_event(self, members: Mapping[str, Array]) -> pd.DataFrame:
        """Pool the main scores within each event, whose cases `members` marks; add their mean."""
        main, members = self.only(is_main), {k: x for k, x in members.items() if x.any()}
        totals: Any = [0] * len(self.parts)
        for number, model in enumerate(self.parts):
            for numbers, sums in self._chunks(model):  # events may overlap
                inside = np.array([x[numbers] for x in members.values()], float)
                totals[number] += np.tensordot(inside, sums, axes=1)
        values = main.values(np.array(totals))
        axes = {"model": self.parts, "event": members, "lead_min": self.leads.values()}
        with warnings.catch_warnings(action="ignore"):
            mean = main.rows(axes | {"event": [EVENT_MEAN]}, value=np.nanmean(values, axis=1))
        return pd.concat([main.rows(axes, value=values), mean], ignore_index=True)

    def _of_each_score(self, function: Callable[[Any, Array], Array], sums: Array) -> Array:
        terms, results = np.moveaxis(sums, -1, 0), []
        for label in self.labels:
            formula = FORMULAS[label["formula"]]
            with np.errstate(invalid="ignore"):
                results.append(function(formula, terms[label["start"] :][: formula.terms]))
        return np.stack(results, axis=-1)

    def _chunks(self, model: str) -> Iterator[tuple[Array, Array]]:
        """Yield the numbers of some cases among `times`, and their sums."""
        for part in self.parts[model]:
            if isinstance(part, str):
                part = _read(Path(self.folder, part))
            numbers = self.times.searchsorted(part["times"]).clip(max=len(self.times) - 1)
            is_scored = self.times[numbers] == part["times"]
            yield numbers[is_scored], part["sums"][is_scored][:, list(self.leads)]


def is_main(label: Label) -> bool:
    """Say whether a score is in the tables of each case and each event."""
    return label["metric"] not in SECONDARY


def _read(path: Path) -> dict[str, Array]:
    try:
        with np.load(path) as arrays:
            return {name: arrays[name] for name in ("times", "sums")}
    except FileNotFoundError:
        raise DataError(f"{path} has gone. Run the evaluation again.") from None
