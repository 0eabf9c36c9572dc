"""What ConvLSTM and PredRNN share: patches of cells, and the loop over time."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional


class RecurrentNet(nn.Module):
    """The base of a stack of recurrent cells that is fed its own forecasts. Implement `advance`.

    It maps (batch, time, y, x) to (batch, out_channels, y, x), with sides divisible by `patch`.

    Args:
        leads: Number of lead times.
        out_channels: Number of output fields in all; by default one for each lead time.
        width: Number of channels of the last cell's state.
        patch: Each square of so many cells a side becomes the channels of one position.
        residual: Predict the change from the frame before, which starts as persistence.
    """

    max_growth = 2.0  # the growth bound for model.max_growth=auto

    def __init__(
        self, leads: int, out_channels: int | None, width: int, patch: int, residual: bool
    ) -> None:
        super().__init__()
        self.leads = leads
        self.width = width
        self.patch = patch
        self.residual = residual
        self.per_lead = (out_channels or leads) // leads
        self.head = nn.Conv2d(width, self.per_lead * patch**2, 1, bias=False)
        if residual:
            nn.init.zeros_(self.head.weight)

    def advance(self, patches: Tensor, state: Any, zeros: Tensor) -> tuple[Tensor, Any]:
        """Take one frame's `patches`, and return the last cell's output and the new state.

        At the first frame, `state` is None, and all memories start as `zeros`.
        """
        raise NotImplementedError

    def forward(self, frames: Tensor, leads: int | None = None) -> Tensor:
        """Forecast from `frames`. Fewer `leads` than the network's save work."""
        area = self.patch**2
        *earlier, patches = functional.pixel_unshuffle(frames, self.patch).split(area, dim=1)
        zeros = torch.zeros_like(patches[:, :1]).repeat(1, self.width, 1, 1)
        state = None
        for each in earlier:
            _, state = self.advance(each, state, zeros)
        outputs = []
        for _ in range(leads or self.leads):
            hidden, state = self.advance(patches, state, zeros)
            output = self.head(hidden)
            if self.residual:
                output = output + patches.repeat(1, self.per_lead, 1, 1)
            outputs.append(output)
            patches = output[:, :area]  # of several fields for each lead time, the first
        return functional.pixel_shuffle(torch.cat(outputs, dim=1), self.patch)
