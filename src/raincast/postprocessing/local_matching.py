"""Local probability matching: give an ensemble mean the rain rates of the members nearby.

The grid is divided into blocks. Each block gets a table that maps the mean onto the members' rate
of the same rank, from histograms of the patch around it. Each cell interpolates between the tables
of its four nearest blocks, so there are no seams.
"""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

# The histograms' bins have these lowest and highest edges in mm/h, and equal ratios in between.
LIGHTEST_BINNED, HEAVIEST_BINNED, EDGES = 0.02, 500.0, 64
BIN_WIDTH = math.log(HEAVIEST_BINNED / LIGHTEST_BINNED) / (EDGES - 1)


def locally_matched(
    members: Sequence[Tensor],
    weights: Sequence[float],
    order: float,
    block: Sequence[int],
    least_wet: float = 0,
) -> Tensor:
    """Arrange the rates of `members` in the order of their mean, patch by patch.

    Args:
        members: Fields in mm/h as (y, x), with NaN for no data.
        weights: The weight of each member. They add up to 1.
        order: The order of the power mean.
        block: The height and width of a block in cells. A patch is a block, and its neighbours at
            half the weight.
        least_wet: A cell stays dry if less than this fraction of the ensemble has rain in it.

    Returns:
        Rain rates in mm/h as (y, x), with 0 for no data.
    """
    mean = torch.zeros_like(members[0])
    for member, weight in zip(members, weights, strict=True):
        mean.add_(member if order == 1 else member**order, alpha=weight)
    mean.pow_(1 / order)
    # Only the cells with a wet mean are worked on, and only the blocks around them.
    row, column = (mean >= LIGHTEST_BINNED).nonzero().unbind(1)
    cells, blocks = row * mean.shape[1] + column, _Blocks(row, column, mean.shape, block)
    position = _position(mean.flatten().index_select(0, cells))
    rates = [member.flatten().index_select(0, cells) for member in members]
    reference = map(_position, rates)
    tables = _tables(blocks.histograms([position], [1]), blocks.histograms(reference, weights))
    wet = sum(weight * rate.sign() for rate, weight in zip(rates, weights, strict=True))
    return mean.zero_().put_(cells, blocks.look_up(tables, position) * (wet >= least_wet))


def _position(rate: Tensor) -> Tensor:
    """Return where `rate` lies among the bin edges. It is negative below the first."""
    return ((rate / LIGHTEST_BINNED).clamp_(min=0.5).log_() / BIN_WIDTH).clamp_(-1, EDGES - 2)


class _Blocks:
    """The blocks of a grid of `shape`, and the cells at `row` and `column` in them."""

    def __init__(
        self, row: Tensor, column: Tensor, shape: Sequence[int], block: Sequence[int]
    ) -> None:
        self.shape = [-(-side // cells) for side, cells in zip(shape, block, strict=True)]
        self.centres = ((column + 0.5) / block[1], (row + 0.5) / block[0])
        # The histograms have a border of empty blocks.
        across, down = (centre.long() + 1 for centre in self.centres)
        self.first_bin = (down * (self.shape[1] + 2) + across) * (EDGES + 1)

    def histograms(self, positions: Iterable[Tensor], weights: Sequence[float]) -> Tensor:
        """Count the cells of each patch in the bin above each edge, as (rows, columns, edges)."""
        counts = self.centres[0].new_zeros(self.shape[0] + 2, self.shape[1] + 2, EDGES + 1)
        for position, weight in zip(positions, weights, strict=True):
            bins = (position + 1).long().add_(self.first_bin)  # a block's first bin is the dry one
            counts.view(-1).scatter_add_(0, bins, counts.new_full((1,), weight).expand_as(bins))
        counts = counts[1:-1].add(counts[:-2], alpha=0.5).add_(counts[2:], alpha=0.5)
        counts = counts[:, 1:-1].add(counts[:, :-2], alpha=0.5).add_(counts[:, 2:], alpha=0.5)
        return counts[..., 1:]

    def look_up(self, tables: Tensor, position: Tensor) -> Tensor:
        """Interpolate `tables` (rows, columns, edges) at each cell's place and `position`."""
        places = zip((position + 0.5, *self.centres), tables.shape[::-1], strict=True)
        grid = torch.stack([2 * place / size - 1 for place, size in places], dim=1)
        return functional.grid_sample(
            tables[None, None], grid[None, None, None], padding_mode="border", align_corners=False
        ).flatten()


def _tables(mean: Tensor, reference: Tensor) -> Tensor:
    """Map each edge to the rate that is exceeded as often in `reference` as the edge is in `mean`.

    Both are histograms, as (rows, columns, edges).
    """
    tables, wet = torch.zeros_like(mean), mean.sum(dim=2) > 0
    mean, reference = (x[wet].flip(1).cumsum(dim=1).flip(1) for x in (mean, reference))
    # The mean's highest cell gets a typical peak of one member, and not the peak of them all.
    wanted = mean.clamp(min=0.5)
    reached = torch.searchsorted(-reference, -wanted, right=True)
    low, high = (reference.gather(1, (reached - step).clamp(0, EDGES - 1)) for step in (1, 0))
    position = reached - 1 + ((low - wanted) / (low - high).clamp(min=1e-6)).clamp(0, 1)
    tables[wet] = LIGHTEST_BINNED * (BIN_WIDTH * position).exp() * (reached > 0)
    return tables
