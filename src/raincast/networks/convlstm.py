"""ConvLSTM (Shi et al., 2015): long short-term memory whose gates are convolutions."""

from typing import Any

import torch
from torch import Tensor, nn

from raincast.networks.recurrent import RecurrentNet


class ConvLSTMCell(nn.Module):
    """One layer. With `peepholes`, its forget and output gates also see the memory."""

    def __init__(self, inputs: int, width: int, kernel: int, peepholes: bool) -> None:
        super().__init__()
        self.gates = nn.Conv2d(inputs + width, 4 * width, kernel, padding=kernel // 2)
        self.peepholes = nn.ModuleList(
            nn.Conv2d(width, width, kernel, padding=kernel // 2, bias=False)
            for _ in range(2 if peepholes else 0)
        )

    def forward(self, fields: Tensor, hidden: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """Return the new hidden state and the new memory."""
        admit, forget, candidate, output = self.gates(torch.cat([fields, hidden], 1)).chunk(4, 1)
        if self.peepholes:
            forget = forget + self.peepholes[0](memory)
        # Adding 1 makes an untrained cell remember.
        memory = (forget + 1).sigmoid() * memory + admit.sigmoid() * candidate.tanh()
        if self.peepholes:
            output = output + self.peepholes[1](memory)
        return output.sigmoid() * memory.tanh(), memory


class ConvLSTM(RecurrentNet):
    """A stack of ConvLSTM cells. The defaults are OpenSTL's size.

    Args:
        leads: Number of lead times.
        out_channels: Number of output fields in all; by default one for each lead time.
        width: Number of channels of each cell's state.
        depth: Number of cells.
        kernel: The side of the convolutions, which is odd.
        patch: Each square of so many cells a side becomes the channels of one position.
        peepholes: Let the gates see the memory. The paper does that with a weight for each
            position, and this with convolutions, so that it runs on any grid.
        residual: Predict the change from the frame before.
    """

    def __init__(
        self,
        *,
        leads: int = 10,
        out_channels: int | None = None,
        width: int = 128,
        depth: int = 4,
        kernel: int = 5,
        patch: int = 4,
        peepholes: bool = True,
        residual: bool = False,
    ) -> None:
        super().__init__(leads, out_channels, width, patch, residual)
        inputs = [patch**2, *[width] * (depth - 1)]
        self.cells = nn.ModuleList(ConvLSTMCell(n, width, kernel, peepholes) for n in inputs)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def advance(self, patches: Tensor, state: Any, zeros: Tensor) -> tuple[Tensor, Any]:
        fields, new_state = patches, []
        for cell, old in zip(self.cells, state or [(zeros, zeros)] * len(self.cells), strict=True):
            fields, memory = cell(fields, *old)
            new_state.append((fields, memory))
        return fields, new_state
