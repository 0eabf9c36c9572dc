"""Confidence intervals and p-values, from one test: a jackknife over blocks of time.

Cases that overlap are not independent, so whole blocks are left out in turn. Student's t then
gives the interval and the p-value. A few blocks often hold most of the rain, so the degrees of
freedom follow from the effective number of blocks (Kish, 1965), and not from their count.
"""

import re
import warnings
from collections.abc import Iterable, Mapping
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from raincast.radar.times import Times
from raincast.reporting.case_scores import Array, CaseScores, lead_mean

MIN_BLOCKS = 5
LEVEL = 0.95
# The scores whose intervals end at 0, and those whose intervals end at 1.
FROM_ZERO = r"(csi|pod|far|fss|frequency_bias|mae|rmse|brier|crps|b_m[as]e|location)(_.*)?"
UP_TO_ONE = r"(csi|pod|far|fss|ets|hss|brier|ssim|location_inside)(_pool\d+)?"


def blocks_of(times: Times, block_hours: float) -> Array:
    """Return the number of the block of each of the sorted `times`."""
    hours = (times - times[0]) / np.timedelta64(1, "h")
    return np.unique(hours // block_hours, return_inverse=True)[1]


class _Estimate(NamedTuple):
    """A score of one run, or the mean over a method's seeds.

    Attributes:
        value: The score of all cases.
        left_out: The same without each block in turn, along a further first axis.
        weight: How much each block bears on it, likewise.
        of_seeds: The variance of the mean over the seeds.
        seeds: The number of seeds.
    """

    value: Array
    left_out: Array
    weight: Array
    of_seeds: Array
    seeds: int


class Jackknife:
    """Tests the scores of models, and their paired differences.

    Runs that are seeds of one method also get rows under their group's name. Their score is the
    mean over the seeds, whose spread widens the interval.

    Args:
        cases: The sums of each model and case.
        blocks: The number of each case's block. Cases with a negative one are left out.
        groups: For each model, the group of seeds that it belongs to.
    """

    def __init__(
        self, cases: CaseScores, blocks: Array, groups: Mapping[str, str] | None = None
    ) -> None:
        self.cases, self.blocks = cases, blocks
        self.methods: dict[str, list[str]] = {}
        for name in cases.parts:
            self.methods.setdefault((groups or {}).get(name, name), []).append(name)

    def comparisons(self) -> pd.DataFrame:
        """Return the rows of comparisons.csv: means over the lead times, and all differences.

        "versus" is empty in the rows of a model's own scores.
        """
        found = {name: self._estimate(name, by_lead=False) for name in self.cases.parts}
        found |= {name: _mean(found[x] for x in runs) for name, runs in self.methods.items()}
        pairs = [*permutations(self.cases.parts, 2), *permutations(self.methods, 2)]
        tables = [
            self._rows({"model": [model], "versus": [versus]}, found[model], found.get(versus))
            for model, versus in dict.fromkeys([*((name, "") for name in found), *pairs])
        ]
        return pd.concat(tables, ignore_index=True)

    def by_lead(self, reference: str) -> pd.DataFrame:
        """Return each method's scores at each lead time, and their differences from `reference`."""

        def of_method(name: str) -> _Estimate:
            return _mean(self._estimate(run, by_lead=True) for run in self.methods[name])

        base, tables = of_method(reference), []
        for name in self.methods:
            own = base if name == reference else of_method(name)
            for versus in ["", reference] if name != reference else [""]:
                axes = {"model": [name], "versus": [versus], "lead_min": self.cases.leads.values()}
                tables.append(self._rows(axes, own, base if versus else None))
        return pd.concat(tables, ignore_index=True)

    def _estimate(self, run: str, *, by_lead: bool) -> _Estimate:
        sums = self.cases.pooled(run, self.blocks, self.blocks.max() + 1)
        total = sums.sum(axis=0)
        value, left_out = self.cases.values(total), self.cases.values(total - sums)
        weight = self.cases.weights(sums)
        if not by_lead:
            value, left_out, weight = lead_mean(value), lead_mean(left_out), weight.sum(axis=1)
        return _Estimate(value, left_out, weight, np.zeros_like(value), 1)

    def _rows(
        self, axes: Mapping[str, object], first: _Estimate, second: _Estimate | None
    ) -> pd.DataFrame:
        with np.errstate(invalid="ignore", divide="ignore"):
            columns = _tested(first, second)
        metrics = [label["metric"] for label in self.cases.labels]
        lowest = np.array([0 if re.fullmatch(FROM_ZERO, x) else -np.inf for x in metrics])
        highest = np.array([1 if re.fullmatch(UP_TO_ONE, x) else np.inf for x in metrics])
        if second is None:
            columns["p_value"] *= np.nan
        else:
            lowest, highest = lowest - highest, highest - lowest
        columns |= {key: columns[key].clip(lowest, highest) for key in ("low", "high")}
        return self.cases.rows(axes, **columns)


def _mean(runs: Iterable[_Estimate]) -> _Estimate:
    values, left_out, weights, *_ = map(np.array, zip(*runs, strict=True))
    seeds = len(values)
    of_seeds = values.var(axis=0, ddof=min(seeds - 1, 1)) / seeds
    return _Estimate(values.mean(0), left_out.mean(0), weights.mean(0), of_seeds, seeds)


def _tested(first: _Estimate, second: _Estimate | None = None) -> dict[str, Array]:
    """Test a score, or the difference of two, against 0."""
    value, left_out, weight = first[:3]
    if second:
        value, left_out = value - second.value, left_out - second.left_out
        weight = weight + second.weight
    bears = weight > 0
    blocks = bears.sum(axis=0)
    with warnings.catch_warnings(action="ignore"):
        spread = np.nanvar(np.where(bears, left_out, np.nan), axis=0)
    effective = weight.sum(axis=0) ** 2 / np.square(weight).sum(axis=0)
    # Each source of variance has its degrees of freedom, which Satterthwaite's rule combines.
    sources = [((blocks - 1) * spread, np.maximum(effective - 1, 1))]
    sources += [(x.of_seeds, x.seeds - 1) for x in (first, second) if x and x.seeds > 1]
    variance = sum(part for part, _ in sources)
    freedom = variance**2 / sum(part**2 / degrees for part, degrees in sources)
    freedom = np.where(variance > 0, freedom, sources[0][1])
    error = np.where(blocks >= MIN_BLOCKS, np.sqrt(variance), np.nan)
    reach = stdtrit(freedom, (1 + LEVEL) / 2) * error
    t = np.where(value == 0, 0 * error, np.abs(value) / error)
    p_value = 2 * stdtr(freedom, -t)
    low, high = value - reach, value + reach
    return {"value": value, "low": low, "high": high, "p_value": p_value, "blocks": blocks}
