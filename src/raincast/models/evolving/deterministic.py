"""The deterministic forecast of `pretrained`: in each cell, the highest rate likely enough."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from raincast.networks.evolving import DistributionParameters, EncodedState
from raincast.networks.flow import MOTION_CELL
from raincast.networks.pooling import neighbourhood_max, shrink
from raincast.networks.warping import blur, constant, enlarge, sample, warp

# The rates in mm/h that each have a fitted probability threshold. Between them it is interpolated.
# A calibration may name others.
KNOTS = (0.125, 1.0, 5.0, 15.0, 100.0)
MAX_FORECAST_RATE = 400.0  # mm/h; the training data holds nothing heavier
# The local confidence is averaged over squares of so many blocks a side, and their neighbours.
CONFIDENCE_BLOCKS = 4


def rate_from_margins(margins: Tensor, knots: Sequence[float] = KNOTS) -> Tensor:
    """Return the rate at which the `margins` cross 0.

    `margins` is (knots, ...): the log-odds of each of `knots`, less those of its probability
    threshold.
    """
    levels = torch.tensor(knots, device=margins.device).log()
    log_rate = levels[0]
    for knot in range(len(knots) - 1):
        fraction = margins[knot] / (margins[knot] - margins[knot + 1]).clamp_(min=0.1)
        fraction = fraction.clamp(0, 1 if knot < len(knots) - 2 else None)
        log_rate = torch.addcmul(log_rate, fraction, levels[knot + 1] - levels[knot])
    return log_rate.exp().clamp(knots[0], MAX_FORECAST_RATE) * (margins[0] >= 0)


def local_confidence(
    state: EncodedState, parameters: DistributionParameters, knots: Sequence[float] = KNOTS
) -> Tensor:
    """Return the probability that was forecast, on average, where each of `knots` will be reached.

    That is the sum of the squared probabilities over the sum of the probabilities, within about 25
    cells. It is near 1 where rain can be placed well. The result is (batch, knots, y / 4, x / 4).
    """
    # Fine detail averages out within a block, so only the smooth part of the image counts.
    smooth = state.carried[:, :1].contiguous()
    smooth = warp(smooth, parameters.displacement / MOTION_CELL - state.margin, outside="border")
    log_odds = torch.addcmul(parameters.level, parameters.weights[:, 2:], smooth)
    chance = (log_odds - parameters.drops(constant(knots, smooth))).sigmoid_()
    means = [shrink(x, CONFIDENCE_BLOCKS) for x in (chance.square(), chance)]
    squares, total = blur(torch.cat(means, dim=1), 1.0).chunk(2, dim=1)
    return enlarge(squares / (total + 1e-6), CONFIDENCE_BLOCKS)


def floored(cutoffs: Tensor, floor: Tensor) -> Tensor:
    """Raise the log-odds `cutoffs` to those of the probability `floor`, but not past the median."""
    return cutoffs.maximum(floor.clamp(1e-4, 0.5).logit())


def peaks_of(state: EncodedState) -> Tensor:
    """Return the largest magnitude of each of the state's images around each block."""
    peaks = functional.max_pool2d(state.images.abs(), MOTION_CELL)
    return neighbourhood_max(functional.pad(peaks, (1, 1, 1, 1)))


def deterministic_field(
    state: EncodedState,
    peaks: Tensor,
    parameters: DistributionParameters,
    cutoffs: Tensor,
    floors: Sequence[float] = (),
    knots: Sequence[float] = KNOTS,
) -> Tensor:
    """Return one lead time's rain rate in mm/h, as (batch, 1, y, x).

    Only the blocks in which rain is possible are worked out cell by cell.

    Args:
        state: The encoded state.
        peaks: What `peaks_of` gives for it.
        parameters: The distribution at this lead time.
        cutoffs: The log-odds of the probability threshold for each of `knots`.
        floors: For each of `knots`, the least probability threshold as a fraction of the
            `local_confidence`. A low threshold suits rare showers, but would spread heavy rain far
            around a storm that is nearly certain.
        knots: The rain rates in mm/h that have a probability threshold.
    """
    cutoffs = cutoffs[:, None, None]
    if floors:
        fractions = constant(floors, cutoffs)[:, None, None]
        cutoffs = floored(cutoffs, fractions * local_confidence(state, parameters, knots))
    margins = parameters.level - parameters.drops(constant(knots, cutoffs)) - cutoffs
    moved_peaks = warp(peaks, parameters.displacement / MOTION_CELL, outside="border")
    upper_bound = margins[:, :1] + (parameters.weights.abs() * moved_peaks).sum(dim=1, keepdim=True)
    upper_bound = neighbourhood_max(functional.pad(upper_bound, (1, 1, 1, 1), value=-1.0))
    item, row, column = (upper_bound[:, 0] >= 0).nonzero().unbind(1)
    parts = torch.cat([parameters.displacement, parameters.weights, margins], dim=1)
    cells = _cells_of_blocks(parts, item, row, column)
    # The batch is stacked into one tall image, so each row is kept inside its own item.
    rows = state.images.shape[2]
    inside = torch.arange(MOTION_CELL**2, device=cells.device)[:, None]
    cell_column = MOTION_CELL * column + inside % MOTION_CELL
    cell_row = MOTION_CELL * row + inside // MOTION_CELL
    x, y = cell_column - cells[0], cell_row - cells[1]
    y = y.clamp(min=0).minimum(torch.ones_like(y) * (rows - 1)) + rows * item
    tall = state.images.transpose(0, 1).flatten(1, 2)[None]
    moved = sample(tall, x[None], y[None], outside="border")[0]
    rate = rate_from_margins(cells[5:] + (moved * cells[2:5]).sum(dim=0), knots)
    field = torch.zeros_like(state.images[:, :1])
    places = (cell_row + rows * item) * field.shape[3] + cell_column
    return field.flatten().scatter_(0, places.flatten(), rate.flatten()).view_as(field)


def _cells_of_blocks(fields: Tensor, item: Tensor, row: Tensor, column: Tensor) -> Tensor:
    """Upsample `fields` inside the given blocks: (channels, cells of a block, blocks)."""
    near = torch.arange(3, device=fields.device)
    offsets = (torch.arange(MOTION_CELL, device=fields.device) + 0.5) / MOTION_CELL + 0.5
    along = (1 - (offsets - near[:, None]).abs()).clamp(min=0)
    weights = (along[:, None, :, None] * along[None, :, None, :]).reshape(9, MOTION_CELL**2)
    padded = functional.pad(fields, (1, 1, 1, 1), mode="replicate")
    height, width = padded.shape[2], padded.shape[3]
    around = (near[:, None] * width + near).flatten()
    places = around[:, None] + (item * height + row) * width + column
    channels = padded.transpose(0, 1).flatten(1)
    values = channels.gather(1, places.reshape(1, -1).expand(channels.shape[0], -1))
    return weights.T @ values.reshape(channels.shape[0], 9, -1)
