"""What a `Learned` model fits on validation data, after its weights are settled."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from raincast.metrics.base import THRESHOLDS, Array
from raincast.metrics.cases import pair_sums, per_lead
from raincast.networks.matching import match_intensities

# Forecasts and what followed, as NumPy arrays of one case each, for each source.
Pairs = Iterable[Iterable[tuple[Array, Array]]]

CUTOFFS = (1 / (1 + np.exp(-np.linspace(-7, 3, 101)))).astype(np.float32)
SHARES = [tenths / 10 for tenths in range(11)]
# Peaks are hard to place and cost most of the MAE, so rain beyond this is moved half as far.
HEAVY_RATE = 5.0
# The MAE counts as much as so many of the five CSIs.
MAE_WEIGHT = 2.0
LIGHTEST = 1e-3


def by_lead(values: Sequence[Any], steps: int) -> list[Any]:
    """Leads beyond those that were fitted take the last value."""
    return [values[min(lead, len(values) - 1)] for lead in range(steps)]


def best_cutoffs(sources: Pairs, thresholds: Sequence[float], fallback: float) -> list[list[float]]:
    """Per lead and threshold, the probability with the best CSI, averaged over the sources.

    Each pair holds probabilities (steps, thresholds, y, x) and the observation (steps, y, x).
    """
    skill = []
    for pairs in sources:
        counts = np.sum([_histograms(*pair, thresholds) for pair in pairs], axis=0)
        false, hits = np.moveaxis(counts[..., :0:-1].cumsum(axis=-1)[..., ::-1], 2, 0)
        skill.append(hits / np.maximum(counts[:, :, 1].sum(axis=-1, keepdims=True) + false, 1))
    total = np.sum(skill, axis=0)
    return np.where(total.any(axis=-1), CUTOFFS[total.argmax(axis=-1)], fallback).tolist()


def _histograms(probability: Array, observed: Array, thresholds: Sequence[float]) -> Array:
    """(steps, thresholds, whether it was reached, how many of the cut-offs were)."""
    bins = len(CUTOFFS) + 1
    counts = np.empty((*probability.shape[:2], 2 * bins))
    for lead, level in np.ndindex(counts.shape[:2]):
        valid = np.isfinite(observed[lead])
        passed = CUTOFFS.searchsorted(np.nan_to_num(probability[lead, level][valid]), "right")
        reached = observed[lead][valid] >= thresholds[level]
        counts[lead, level] = np.bincount(passed + bins * reached, minlength=2 * bins)
    return counts.reshape(*counts.shape[:2], 2, bins)


def matched(rate: Tensor, newest: Tensor) -> Tensor:
    """Each lead of `rate` with the intensities of `newest` (batch, 1, y, x), in its own order."""
    covered = newest == newest
    reference, counted = (newest.where(covered, 0) + 1e-6).log(), covered.float()
    fields = [
        match_intensities((field + 1e-6).log(), reference, counted).exp()
        for field in rate.split(1, 1)
    ]
    result = torch.cat(fields, dim=1)
    return result * ((rate > LIGHTEST) & (result > 2 * LIGHTEST))


def corrected(plain: Any, other: Any, share: Any) -> Any:
    """Move `plain` by a `share` of the way towards `other`; both are arrays or tensors."""
    beyond = (other - HEAVY_RATE).clip(min=0) - (plain - HEAVY_RATE).clip(min=0)
    return plain + share * (other - plain - beyond / 2)


def merit(scores: Array) -> Array:
    """Of (..., the error and then each CSI): the sum of their relative gains."""
    # The offset keeps a threshold that is hardly ever reached from deciding.
    skill = np.log(np.nan_to_num(scores[..., 1:]) + 0.05).sum(axis=-1)
    return skill - MAE_WEIGHT * np.log(np.nan_to_num(scores[..., 0]) + 1e-9)


def best_shares(sources: Pairs) -> list[float]:
    """Per lead, the share of the `matched` field that has the most `merit` over the sources.

    Each pair holds the plain and the matched forecast (2, steps, y, x) and the observation.
    """
    scores = [per_lead(np.sum([_sums(*pair) for pair in pairs], axis=0)) for pairs in sources]
    merits = merit(np.array(scores)).sum(axis=0)
    return [SHARES[best] for best in merits.argmax(axis=-1)]


def _sums(forecasts: Array, observed: Array) -> Array:
    """The two sums of MAE and of each CSI, as (steps, shares, scores, 2)."""
    sums = np.empty((len(observed), len(SHARES), 1 + len(THRESHOLDS), 2))
    for row, plain, other, seen in zip(sums, *forecasts, observed, strict=True):
        telling = np.isfinite(seen) & ((seen > 0) | (other > 0) | (plain > LIGHTEST))
        plain, other, seen = plain[telling], other[telling], seen[telling]
        for scores, share in zip(row, SHARES, strict=True):
            scores[:] = pair_sums(corrected(plain, other, share), seen, THRESHOLDS)
    return sums
