"""One field of rain from an `DistributionParameters`: in each cell, the highest rate that is likely enough."""

import torch
from torch import Tensor
from torch.nn import functional

from raincast.networks.evolving import DistributionParameters, EncodedState
from raincast.networks.flow import MOTION_CELL
from raincast.networks.warping import sample, warp

# In mm/h. Each has its own cut-off, and between them the cut-off is interpolated.
KNOTS = (0.125, 1.0, 5.0, 15.0, 100.0)
MAX_FORECAST_RATE = 400.0


def rate_from_margins(margins: Tensor) -> Tensor:
    """(knots, ...) log-odds above each knot's cut-off -> the rate at which they run out."""
    levels = torch.tensor(KNOTS, device=margins.device).log()
    log_rate = levels[0]
    for knot in range(len(KNOTS) - 1):
        share = margins[knot] / (margins[knot] - margins[knot + 1]).clamp(min=0.1)
        share = share.clamp(0, 1 if knot < len(KNOTS) - 2 else None)
        log_rate = log_rate + share * (levels[knot + 1] - levels[knot])
    return log_rate.exp().clamp(KNOTS[0], MAX_FORECAST_RATE) * (margins[0] >= 0)


def peaks_of(state: EncodedState) -> Tensor:
    """The largest size of each of the state's images around each block."""
    return functional.max_pool2d(functional.max_pool2d(state.images.abs(), MOTION_CELL), 3, 1, 1)


def deterministic_field(
    state: EncodedState, peaks: Tensor, parameters: DistributionParameters, cutoffs: Tensor
) -> Tensor:
    """(batch, 1, y, x) in mm/h, given the log-odds of each knot's cut-off.

    Only blocks in which rain is possible are worked out cell by cell.
    """
    knots = torch.tensor(KNOTS, device=cutoffs.device)
    margins = parameters.level - parameters.drops(knots) - cutoffs[:, None, None]
    moved_peaks = warp(peaks, parameters.displacement / MOTION_CELL, outside="border")
    utmost = margins[:, :1] + (parameters.weights.abs() * moved_peaks).sum(dim=1, keepdim=True)
    item, row, column = (functional.max_pool2d(utmost, 3, 1, 1)[:, 0] >= 0).nonzero().unbind(1)
    parts = torch.cat([parameters.displacement, parameters.weights, margins], dim=1)
    cells = _cells_of_blocks(parts, item, row, column)
    # The batch is stacked into one tall image, so each row is kept inside its own item.
    rows, inside = state.images.shape[2], torch.arange(MOTION_CELL**2, device=cells.device)
    x = MOTION_CELL * column[:, None] + inside % MOTION_CELL - cells[0]
    y = MOTION_CELL * row[:, None] + inside // MOTION_CELL - cells[1]
    y = y.clamp(min=0).minimum(torch.ones_like(y) * (rows - 1)) + rows * item[:, None]
    tall = state.images.transpose(0, 1).flatten(1, 2)[None]
    moved = sample(tall, x[None], y[None], outside="border")[0]
    rate = rate_from_margins(cells[5:] + (moved * cells[2:5]).sum(dim=0))
    blocks = torch.zeros_like(utmost[:, 0, :, :, None]).repeat(1, 1, 1, MOTION_CELL**2)
    blocks[item, row, column] = rate
    return functional.pixel_shuffle(blocks.permute(0, 3, 1, 2).contiguous(), MOTION_CELL)


def _cells_of_blocks(fields: Tensor, item: Tensor, row: Tensor, column: Tensor) -> Tensor:
    """What `enlarge` would give inside these blocks, as (channels, blocks, cells of a block)."""
    near = torch.arange(3, device=fields.device)
    offsets = (torch.arange(MOTION_CELL, device=fields.device) + 0.5) / MOTION_CELL + 0.5
    along = (1 - (offsets - near[:, None]).abs()).clamp(min=0)
    weights = (along[:, None, :, None] * along[None, :, None, :]).reshape(9, MOTION_CELL**2)
    padded = functional.pad(fields, (1, 1, 1, 1), mode="replicate")
    height, width = padded.shape[2], padded.shape[3]
    around = (near[:, None] * width + near).flatten()
    places = ((item * height + row) * width + column)[:, None] + around
    return padded.transpose(0, 1).flatten(1)[:, places] @ weights
