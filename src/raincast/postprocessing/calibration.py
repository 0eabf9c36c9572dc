"""The calibration of a `Learned` model: probability matching, or probability thresholds."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from raincast.metrics.base import THRESHOLDS, Array
from raincast.metrics.categorical import contingency
from raincast.metrics.continuous import absolute_error_sums
from raincast.networks.masks import has_data, zero_filled
from raincast.networks.motion_compensation import excess_motion, with_inflow
from raincast.postprocessing.matching import match_intensities

# Forecasts and what followed, as NumPy arrays of one case each, for each source.
Pairs = Iterable[Iterable[tuple[Array, Array]]]

# The probability thresholds and the weights of probability matching that are tried.
CUTOFFS = (1 / (1 + np.exp(-np.linspace(-7, 3, 101)))).astype(np.float32)
BLEND_WEIGHTS = [tenths / 10 for tenths in range(11)]
# Peaks are hard to place and cost most of the MAE, so rain beyond this is moved half as far.
HEAVY_RATE = 5.0
# The MAE counts as much as so many of the five CSIs.
MAE_WEIGHT = 2.0
NEGLIGIBLE_RATE = 1e-3  # mm/h


def by_lead(values: Sequence[Any], steps: int) -> list[Any]:
    """Return a value for each of `steps`. Lead times beyond the fitted ones take the last."""
    return [values[min(lead, len(values) - 1)] for lead in range(steps)]


def best_cutoffs(sources: Pairs, thresholds: Sequence[float], fallback: float) -> list[list[float]]:
    """Find the probability threshold with the best CSI, for each lead time and rain threshold.

    Args:
        sources: For each data source, pairs of probabilities (steps, thresholds, y, x) and
            observations (steps, y, x). The sources' CSI is averaged.
        thresholds: The rain thresholds in mm/h.
        fallback: The answer for a threshold that is never reached.
    """
    skill = []
    for pairs in sources:
        counts = np.sum([_histograms(*pair, thresholds) for pair in pairs], axis=0)
        false_alarms, hits = np.moveaxis(counts[..., :0:-1].cumsum(axis=-1)[..., ::-1], 2, 0)
        skill.append(
            hits / np.maximum(counts[:, :, 1].sum(axis=-1, keepdims=True) + false_alarms, 1)
        )
    total = np.sum(skill, axis=0)
    return np.where(total.any(axis=-1), CUTOFFS[total.argmax(axis=-1)], fallback).tolist()


def _histograms(probability: Array, observed: Array, thresholds: Sequence[float]) -> Array:
    """Count cells by (step, threshold, whether it was reached, how many `CUTOFFS` were passed)."""
    bins = len(CUTOFFS) + 1
    counts = np.empty((*probability.shape[:2], 2 * bins))
    for lead, level in np.ndindex(counts.shape[:2]):
        valid = np.isfinite(observed[lead])
        passed = CUTOFFS.searchsorted(np.nan_to_num(probability[lead, level][valid]), "right")
        reached = observed[lead][valid] >= thresholds[level]
        counts[lead, level] = np.bincount(passed + bins * reached, minlength=2 * bins)
    return counts.reshape(*counts.shape[:2], 2, bins)


def probability_matched(rate: Tensor, frames: Tensor, *, inflow: bool = False) -> Tensor:
    """Give each lead time of `rate` the distribution of the latest of `frames` (batch, time, y, x).

    With `inflow`, rain that enters the grid joins that distribution, and rain that leaves it goes.
    """
    latest = frames[:, -1:]
    references = [latest] * int(rate.shape[1])
    if inflow and frames.shape[1] > 1:
        references = list(with_inflow(latest, rate, excess_motion(frames, 0)).split(1, 1))
    counted = has_data(latest).float()
    fields = [
        match_intensities((field + 1e-6).log(), (zero_filled(x) + 1e-6).log(), counted).exp()
        for field, x in zip(rate.split(1, 1), references, strict=True)
    ]
    result = torch.cat(fields, dim=1)
    return result * ((rate > NEGLIGIBLE_RATE) & (result > 2 * NEGLIGIBLE_RATE))


def blend(plain: Any, matched: Any, weight: Any) -> Any:
    """Move `plain` by `weight` of the way towards `matched`. Both are arrays or tensors."""
    beyond = (matched - HEAVY_RATE).clip(min=0) - (plain - HEAVY_RATE).clip(min=0)
    return plain + weight * (matched - plain - beyond / 2)


def skill_objective(scores: Array) -> Array:
    """Sum the relative gains in `scores` (..., the MAE and then each CSI). Higher is better."""
    # The offset keeps a threshold that is hardly ever reached from deciding.
    skill = np.log(np.nan_to_num(scores[..., 1:]) + 0.05).sum(axis=-1)
    return skill - MAE_WEIGHT * np.log(np.nan_to_num(scores[..., 0]) + 1e-9)


def best_blend_weights(sources: Pairs) -> list[float]:
    """Find the weight of probability matching with the best objective, for each lead time.

    Each pair holds the plain and the matched forecast (2, steps, y, x), and the observation.
    """
    sums = [np.sum([_sums(*pair) for pair in pairs], axis=0) for pairs in sources]
    with np.errstate(invalid="ignore", divide="ignore"):
        scores = [each[..., 0] / each[..., 1] for each in sums]
    objectives = skill_objective(np.array(scores)).sum(axis=0)
    return [BLEND_WEIGHTS[best] for best in objectives.argmax(axis=-1)]


def _sums(forecasts: Array, observed: Array) -> Array:
    """Return the two sums of the MAE and of each CSI, as (steps, weights, scores, 2)."""
    sums = np.empty((len(observed), len(BLEND_WEIGHTS), 1 + len(THRESHOLDS), 2))
    for row, plain, matched, observation in zip(sums, *forecasts, observed, strict=True):
        informative = np.isfinite(observation) & (
            (observation > 0) | (matched > 0) | (plain > NEGLIGIBLE_RATE)
        )
        plain, matched, observation = (
            plain[informative],
            matched[informative],
            observation[informative],
        )
        for scores, weight in zip(row, BLEND_WEIGHTS, strict=True):
            blended = blend(plain, matched, weight)
            counts = contingency(blended, observation, THRESHOLDS)
            scores[0] = absolute_error_sums(blended, observation)
            scores[1:] = np.transpose([counts[:, 0], counts[:, :3].sum(axis=1)])
    return sums
