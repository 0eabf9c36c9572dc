"""Probability matching: give one field the distribution of rain rates of another."""

import math

import torch
from torch import Tensor

BINS = 1024
LOWEST, HIGHEST = math.log(1e-3), math.log(1e3)
BIN_WIDTH = (HIGHEST - LOWEST) / BINS


def _bins(log_rate: Tensor) -> Tensor:
    return ((log_rate - LOWEST) / BIN_WIDTH).clamp(0, BINS - 1).long().flatten(1)


def _histogram(bins: Tensor, weight: Tensor) -> Tensor:
    empty = torch.zeros_like(weight[:, :1]).repeat(1, BINS)
    return empty.scatter_add(1, bins, weight)


def match_intensities(log_rate: Tensor, reference: Tensor, counted: Tensor) -> Tensor:
    """Map `log_rate` monotonically so that it is distributed like `reference`.

    All are (batch, 1, y, x). The first two are logs of mm/h, and `counted` weighs each cell.
    Histograms replace sorting, which is ten times slower; they round rates by under 1%.
    """
    bins, weight = _bins(log_rate), counted.flatten(1)
    counts = _histogram(bins, weight)
    rank = counts.cumsum(dim=1) - counts / 2
    reference_rank = _histogram(_bins(reference), weight).cumsum(dim=1)
    matched = (reference_rank[:, None, :] < rank[:, :, None] * (1 - 1e-6)).sum(dim=2)
    table = LOWEST + (matched + 0.5) * BIN_WIDTH
    return table.gather(1, bins).reshape(log_rate.shape)
