"""Feature maps in which equal cells are stored, and so computed, once. For inference on a CPU.

Most of a radar field is dry or out of coverage. Windows that hold the same rows of the table give
the same result, whatever the weights, so sharing them approximates nothing.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from raincast.networks.cpu_inference import empty

PADDING = 0
_WINDOWS_PER_POOLING = 1024


def new_values(rows: int, channels: int) -> Tensor:
    """Allocate a table's values: the row of the padding, and then `rows` to be filled."""
    values = empty(1 + rows, channels)
    values[PADDING] = 0
    return values


def distinct(windows: Tensor) -> tuple[Tensor, Tensor]:
    """Return the distinct windows of (..., cells) in their order, and each window's number."""
    flat = windows.flatten(0, -2).contiguous()
    # Sorting them as strings of bytes is many times faster than `torch.unique(dim=0)`.
    keys = flat.numpy().view(f"V{flat.shape[1] * flat.element_size()}").ravel()
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    # Neighbours stay together, which keeps the cells that they share in the cache.
    kept, numbers = np.unique(first[numbers], return_inverse=True)
    return flat[kept], torch.from_numpy(numbers).int().view(windows.shape[:-1])


@dataclass(frozen=True)
class CellTable:
    """A feature map that stores equal cells once.

    Attributes:
        values: The distinct cells as (rows, channels), with zeros in row `PADDING`.
        index: Each cell's row, as (batch, y, x).
    """

    values: Tensor
    index: Tensor

    @classmethod
    def of(cls, fields: Tensor) -> Self:
        """Tabulate `fields` (batch, channels, y, x).

        Cells that equal the median cell share a row.
        """
        cells = fields.permute(0, 2, 3, 1).flatten(0, 2)
        # Where most cells are equal, they are the median of a sample. Any guess gives the same map.
        background = cells[:: len(cells) // 1000 + 1].median(dim=0, keepdim=True).values
        differs = (cells != background).any(dim=1)
        values = torch.cat([torch.zeros_like(background), background, cells[differs]])
        index = differs.cumsum(0, dtype=torch.int32) * differs + 1
        return cls(values, index.view(len(fields), *fields.shape[2:]))

    def dense(self) -> Tensor:
        """Expand the table to (batch, channels, y, x), with channels last in memory."""
        cells = empty(self.index.numel(), self.values.shape[1])
        torch.index_select(self.values, 0, self.index.flatten(), out=cells)
        return cells.unflatten(0, self.index.shape).permute(0, 3, 1, 2)

    def windows(self, stride: int, margin: int) -> Tensor:
        """List the rows in each square of `stride` and its margin: (batch, y, x, cells)."""
        below, right = (margin + -size % stride for size in self.index.shape[1:])
        padded = functional.pad(self.index, (margin, right, margin, below), value=PADDING)
        side = stride + 2 * margin
        return padded.unfold(1, side, stride).unfold(2, side, stride).flatten(3)

    def max_pooled(self) -> Self:
        """Take the maximum over 2 x 2 cells. The sides must be even."""
        windows, numbers = distinct(self.windows(2, 0))
        values = new_values(len(windows), self.values.shape[1])
        parts = (whole.split(_WINDOWS_PER_POOLING) for whole in (windows, values[1:]))
        for rows, maxima in zip(*parts, strict=True):
            torch.amax(functional.embedding(rows.T, self.values), dim=0, out=maxima)
        return type(self)(values, numbers + 1)
