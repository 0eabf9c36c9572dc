"""Extend advected features beyond radar coverage, so that rain which flows in has no seam."""

import torch
from torch import Tensor
from torch.nn import functional

from raincast.networks.warping import blur, enlarge

HALVINGS = 3  # the coarsest level of the pyramid has pixels of 8 x 8 points
MARGIN = 2**HALVINGS  # points that are added at each edge of the grid
# Where a level of the pyramid has less coverage than this, the next coarser level fills in.
ENOUGH_COVERAGE = 0.25


def extend_beyond_coverage(fields: Tensor, coverage: Tensor) -> tuple[Tensor, Tensor]:
    """Extrapolate `fields` into points with no data, and into a `MARGIN` around the grid.

    This is push-pull interpolation: the further a point lies from the coverage, the wider the
    neighbourhood whose mean it takes. Covered points keep their values.

    Args:
        fields: The features as (batch, channels, y, x), with sides that are multiples of `MARGIN`.
        coverage: The fraction of each point that has data, as (batch, 1, y, x).

    Returns:
        The extended fields, and each point's remoteness. That is 0 inside the coverage, and grows
        by about 1 each time that the distance from it doubles.
    """
    weight = (2 * coverage).clamp(max=1)
    finest = functional.pad(torch.cat([weight, weight * fields], dim=1), [MARGIN] * 4)
    levels = [finest]
    for _ in range(HALVINGS):
        levels.append(blur(functional.avg_pool2d(levels[-1], 2), 1.0))
    filled = torch.zeros_like(levels[-1][:, 1:])
    remoteness = torch.zeros_like(levels[-1][:, :1])
    for level in reversed(levels[1:]):
        covered = level[:, :1].clamp(min=ENOUGH_COVERAGE)
        missing = 1 - level[:, :1] / covered
        filled = enlarge(level[:, 1:] / covered + missing * filled, 2)
        remoteness = enlarge(missing * (1 + remoteness), 2)
    missing = 1 - finest[:, :1]
    return finest[:, 1:] + missing * filled, missing * remoteness
