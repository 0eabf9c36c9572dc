"""PredRNN (Wang et al., 2017): ConvLSTM with a second memory that zigzags through the layers."""

from typing import Any

import torch
from torch import Tensor, nn

from raincast.networks.recurrent import RecurrentNet


class SpatiotemporalCell(nn.Module):
    """The spatiotemporal LSTM.

    Its temporal memory passes from one frame to the next. Its spatial memory passes up through the
    layers, and from the top layer to the first one of the next frame.
    """

    def __init__(self, inputs: int, width: int, kernel: int) -> None:
        super().__init__()
        padding = kernel // 2
        self.temporal_gates = nn.Conv2d(inputs + width, 4 * width, kernel, padding=padding)
        self.spatial_gates = nn.Conv2d(inputs + width, 3 * width, kernel, padding=padding)
        self.output_gate = nn.Conv2d(2 * width, width, kernel, padding=padding, bias=False)
        self.fusion = nn.Conv2d(2 * width, width, 1, bias=False)

    def forward(
        self, fields: Tensor, hidden: Tensor, temporal: Tensor, spatial: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the new hidden state, temporal memory and spatial memory."""
        *gates, output = self.temporal_gates(torch.cat([fields, hidden], dim=1)).chunk(4, dim=1)
        temporal = _updated(temporal, *gates)
        gates = self.spatial_gates(torch.cat([fields, spatial], dim=1)).chunk(3, dim=1)
        spatial = _updated(spatial, *gates)
        both = torch.cat([temporal, spatial], dim=1)
        hidden = (output + self.output_gate(both)).sigmoid() * self.fusion(both).tanh()
        return hidden, temporal, spatial


def _updated(memory: Tensor, admit: Tensor, forget: Tensor, candidate: Tensor) -> Tensor:
    # Adding 1 makes an untrained cell remember.
    return (forget + 1).sigmoid() * memory + admit.sigmoid() * candidate.tanh()


class PredRNN(RecurrentNet):
    """A stack of spatiotemporal LSTM cells. The defaults are OpenSTL's size.

    Args:
        leads: Number of lead times.
        out_channels: Number of output fields in all; by default one for each lead time.
        width: Number of channels of each cell's state.
        depth: Number of cells.
        kernel: The side of the convolutions, which is odd.
        patch: Each square of so many cells a side becomes the channels of one position.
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
        residual: bool = False,
    ) -> None:
        super().__init__(leads, out_channels, width, patch, residual)
        inputs = [patch**2, *[width] * (depth - 1)]
        self.cells = nn.ModuleList(SpatiotemporalCell(n, width, kernel) for n in inputs)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def advance(self, patches: Tensor, state: Any, zeros: Tensor) -> tuple[Tensor, Any]:
        layers, spatial = state or ([(zeros, zeros)] * len(self.cells), zeros)
        fields, new_layers = patches, []
        for cell, old in zip(self.cells, layers, strict=True):
            fields, temporal, spatial = cell(fields, *old, spatial)
            new_layers.append((fields, temporal))
        return fields, (new_layers, spatial)
