"""Pooling by slices, which a CPU does several times as fast as torch's pooling layers."""

from torch import Tensor


def halve(fields: Tensor) -> Tensor:
    """Average 2 x 2 cells of a grid with even sides."""
    pairs = fields[..., ::2, :] + fields[..., 1::2, :]
    return (pairs[..., ::2] + pairs[..., 1::2]) * 0.25


def shrink(fields: Tensor, factor: int) -> Tensor:
    """Average `factor` x `factor` cells. `factor` is a power of 2 that divides the sides."""
    return fields if factor == 1 else shrink(halve(fields), factor // 2)


def neighbourhood_max(fields: Tensor) -> Tensor:
    """Return the maximum of each 3 x 3 cells, which makes the grid two cells smaller."""
    rows = fields[..., 1:-1, :].maximum(fields[..., :-2, :]).maximum(fields[..., 2:, :])
    return rows[..., 1:-1].maximum(rows[..., :-2]).maximum(rows[..., 2:])
