"""Confidence intervals and p-values for scores, and for differences between models."""

import warnings
from itertools import permutations

import numpy as np
import pandas as pd
from scipy import stats

from raincast.errors import ConfigError, require_count
from raincast.metrics.base import Array
from raincast.metrics.cases import CaseScores, lead_mean
from raincast.settings.building import Spec
from raincast.settings.checking import checked

MIN_BLOCKS = 5


def compare(
    cases: CaseScores,
    *,
    block_hours: float = 3,
    draws: int = 2000,
    seed: int = 0,
    events: Array | None = None,
) -> pd.DataFrame:
    """Give each model's pooled scores and its differences from each other model, with intervals.

    The 95% intervals come from a bootstrap of whole blocks of time, since cases that overlap are
    not independent. The p-value is that of the two-sided paired t-test over cases, which assumes
    that they are, and so is too small.

    Args:
        cases: The sums of each model and case.
        block_hours: The length of a block. With fewer than five blocks, the intervals are NaN.
        draws: Number of bootstrap samples.
        seed: The seed of the bootstrap.
        events: The number of each case's event. If it is given, whole events are drawn.

    Returns:
        The rows of comparisons.csv. "versus" is empty in those of a model's own scores.
    """
    require_count("bootstrap.draws", draws)
    if not block_hours > 0:
        raise ConfigError(f"bootstrap.block_hours must be above 0, not {block_hours}.")
    hours = (cases.times - cases.times[0]) / np.timedelta64(1, "h")
    starts = np.unique(hours // block_hours if events is None else events, return_index=True)[1]
    blocks = len(starts)
    counts = np.random.default_rng(seed).multinomial(blocks, np.full(blocks, 1 / blocks), draws)
    pooled = {name: lead_mean(sums.sum(axis=0)) for name, sums in cases.sums.items()}
    single = {name: lead_mean(sums) for name, sums in cases.sums.items()}
    drawn = {
        name: lead_mean(np.tensordot(counts, np.add.reduceat(sums, starts), axes=1))
        for name, sums in cases.sums.items()
    }
    rows = []
    for model, versus in [*((name, "") for name in pooled), *permutations(pooled, 2)]:
        value, spread = (x[model] - x.get(versus, 0) for x in (pooled, drawn))
        for column, label in enumerate(cases.labels):
            low, high = _interval(spread[:, column]) if blocks >= MIN_BLOCKS else (np.nan, np.nan)
            p_value = (
                _paired(single[model][:, column], single[versus][:, column]) if versus else None
            )
            scores = {"value": value[column], "low": low, "high": high, "p_value": p_value}
            rows.append({"model": model, "versus": versus, **label, **scores})
    return pd.DataFrame(rows)


def bootstrap_settings(settings: Spec) -> Spec:
    """Check the config group `bootstrap`, which holds arguments of `compare`."""
    return checked("bootstrap", compare, settings)


def _interval(draws: Array) -> Array:
    with warnings.catch_warnings(action="ignore"):
        return np.nanpercentile(draws, [2.5, 97.5])


def _paired(first: Array, second: Array) -> float:
    with warnings.catch_warnings(action="ignore"):
        return float(stats.ttest_rel(first, second, nan_policy="omit").pvalue)
