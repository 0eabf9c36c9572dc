"""Confidence intervals and p-values for scores, and for differences between models or methods."""

import warnings
from collections.abc import Mapping
from itertools import permutations

import numpy as np
import pandas as pd

from raincast.config.building import Spec
from raincast.config.checking import checked
from raincast.errors import ConfigError, require_count
from raincast.reporting.results import Array, CaseScores, lead_mean, ratios

MIN_BLOCKS = 5
INTERVAL = (2.5, 97.5)


def compare(
    cases: CaseScores,
    *,
    block_hours: float = 3,
    draws: int = 2000,
    seed: int = 0,
    events: Array | None = None,
    groups: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Give each model's pooled scores and its differences from each other model, with intervals.

    The 95% intervals come from a bootstrap of whole blocks of time, since cases that overlap are
    not independent. Between two runs, the p-value is that of the two-sided paired t-test over
    cases, which assumes that they are, and so is too small.

    Runs that are seeds of one method also get rows under their group's name. Their score is the
    mean over the seeds, and the bootstrap draws the seeds as well. It gives their p-values too.

    Args:
        cases: The sums of each model and case.
        block_hours: The length of a block. With fewer than five blocks, the intervals are NaN.
        draws: Number of bootstrap samples.
        seed: The seed of the bootstrap.
        events: The number of each case's event. If it is given, whole events are drawn.
        groups: For each model, the group of seeds that it belongs to.

    Returns:
        The rows of comparisons.csv. "versus" is empty in those of a model's own scores.
    """
    bootstrap = _Bootstrap(cases, block_hours, draws, seed, events, groups)
    pooled = bootstrap.with_methods({n: lead_mean(x.sum(axis=0)) for n, x in cases.sums.items()})
    drawn = bootstrap.with_drawn_seeds({n: lead_mean(bootstrap.sums(n)) for n in cases.sums})
    single = {name: lead_mean(sums) for name, sums in cases.sums.items()}
    pairs = [*permutations(cases.sums, 2), *permutations(bootstrap.methods, 2)]
    tables = []
    for model, versus in dict.fromkeys([*((name, "") for name in pooled), *pairs]):
        value, spread = (x[model] - x.get(versus, 0) for x in (pooled, drawn))
        low, high = _interval(spread)
        if not versus:
            p_value = np.full_like(value, np.nan)
        elif model in single and versus in single:
            p_value = _paired(single[model], single[versus])
        else:
            p_value = _two_sided(spread)
        axes = {"model": [model], "versus": [versus]}
        tables.append(cases.rows(axes, value=value, low=low, high=high, p_value=p_value))
    return pd.concat(tables, ignore_index=True)


def intervals_by_lead(
    cases: CaseScores,
    step_min: float,
    *,
    block_hours: float = 3,
    draws: int = 2000,
    seed: int = 0,
    events: Array | None = None,
    groups: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Return the interval of each method's scores at each lead time, drawn as by `compare`."""
    bootstrap = _Bootstrap(cases, block_hours, draws, seed, events, groups)
    tables = []
    for method, runs in bootstrap.methods.items():
        drawn = bootstrap.over_seeds([ratios(bootstrap.sums(name)) for name in runs])
        low, high = _interval(drawn)
        axes = {"model": [method], "lead_min": step_min * np.arange(1, len(low) + 1)}
        tables.append(cases.rows(axes, low=low, high=high))
    return pd.concat(tables, ignore_index=True)


def bootstrap_settings(settings: Spec) -> Spec:
    """Check the config group `bootstrap`, which holds arguments of `compare`."""
    return checked("bootstrap", compare, settings)


class _Bootstrap:
    """Draws the same blocks of cases for every model. `methods` lists the runs of each group."""

    def __init__(
        self,
        cases: CaseScores,
        block_hours: float,
        draws: int,
        seed: int,
        events: Array | None,
        groups: Mapping[str, str] | None,
    ) -> None:
        require_count("bootstrap.draws", draws)
        if not block_hours > 0:
            raise ConfigError(f"bootstrap.block_hours must be above 0, not {block_hours}.")
        hours = (cases.times - cases.times[0]) / np.timedelta64(1, "h")
        numbers = hours // block_hours if events is None else events
        self.cases = cases
        self.starts = np.unique(numbers, return_index=True)[1]
        self.random = np.random.default_rng(seed)
        blocks = len(self.starts)
        self.counts: Array = self.random.multinomial(blocks, np.full(blocks, 1 / blocks), draws)
        if blocks < MIN_BLOCKS:
            self.counts = np.full((1, blocks), np.nan)
        self.methods: dict[str, list[str]] = {}
        for name in cases.sums:
            self.methods.setdefault((groups or {}).get(name, name), []).append(name)

    def sums(self, name: str) -> Array:
        """Return one model's sums in each draw."""
        return np.tensordot(
            self.counts, np.add.reduceat(self.cases.sums[name], self.starts), axes=1
        )

    def with_methods(self, scores: dict[str, Array]) -> dict[str, Array]:
        """Add each method's mean to the `scores` of the runs."""
        methods = self.methods.items()
        return scores | {name: np.mean([scores[x] for x in runs], axis=0) for name, runs in methods}

    def with_drawn_seeds(self, drawn: dict[str, Array]) -> dict[str, Array]:
        """Add each method's draws to those of the runs."""
        methods = self.methods.items()
        return drawn | {name: self.over_seeds([drawn[x] for x in runs]) for name, runs in methods}

    def over_seeds(self, drawn: list[Array]) -> Array:
        """Average the runs' scores in each draw, with the runs drawn anew each time."""
        if (count := len(drawn)) == 1:
            return drawn[0]
        weights = self.random.multinomial(count, np.full(count, 1 / count), len(drawn[0])) / count
        # A bootstrap of so few would understate their variance by (count - 1) / count.
        weights = 1 / count + (weights - 1 / count) * np.sqrt(count / (count - 1))
        return np.einsum("dr,rd...->d...", weights, np.array(drawn))


def _interval(draws: Array) -> Array:
    """Return the percentiles over the first axis, of the draws in which a score is defined."""
    ordered, count = np.sort(draws, axis=0), np.isfinite(draws).sum(axis=0)
    places = np.multiply.outer(INTERVAL, (count - 1).clip(min=0)) / 100
    below, above = (
        np.take_along_axis(ordered, nearest(places).astype(int), axis=0)
        for nearest in (np.floor, np.ceil)
    )
    return below + (above - below) * (places % 1)


def _two_sided(differences: Array) -> Array:
    """Return twice the fraction of draws on the rarer side of 0, which is never quite 0."""
    rarer = np.minimum((differences <= 0).sum(axis=0), (differences >= 0).sum(axis=0))
    count = np.isfinite(differences).sum(axis=0)
    return np.where(count > 0, np.minimum(2 * (rarer + 1) / (count + 1), 1), np.nan)


def _paired(first: Array, second: Array) -> Array:
    from scipy.special import stdtr

    differences = first - second
    count = np.isfinite(differences).sum(axis=0)
    with warnings.catch_warnings(action="ignore"):
        error = np.nanstd(differences, axis=0, ddof=1) / np.sqrt(count)
        return 2 * stdtr(count - 1, -np.abs(np.nanmean(differences, axis=0) / error))
