"""RainNet (Ayzel, Scheffer and Heistermann, 2020), a U-Net."""

from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from raincast.networks import winograd
from raincast.networks.cell_table import CellTable

LEVELS = 5
# Cells times the squared width. The paper's network gains at 256 x 256, and loses at 128 x 128.
LEAST_WORK_FOR_TILES = 256 * 256 * 64**2


class _Block(nn.Module):
    """Two 3x3 convolutions with ReLU; in the decoder, on [upsampled `coarse`, `fields`]."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(inputs, outputs, 3, padding=1)
        self.second = nn.Conv2d(outputs, outputs, 3, padding=1)

    def forward(self, fields: Tensor, coarse: Tensor | None) -> Tensor:
        if coarse is not None:
            fields = torch.cat([functional.interpolate(coarse, scale_factor=2.0), fields], 1)
        return self.second(self.first(fields).relu_()).relu_()

    def by_tiles(self, fields: CellTable, coarse: CellTable | None = None) -> CellTable:
        halfway = winograd.convolve_relu(self.first, fields, coarse)
        return winograd.convolve_relu(self.second, halfway)


class RainNet(nn.Module):
    """The U-Net of RainNet. The defaults are the paper's network.

    It maps (batch, in_channels, y, x) to (batch, out_channels, y, x), with sides divisible by 16.

    Args:
        in_channels: Number of input fields.
        out_channels: Number of output fields.
        width: Number of channels at the finest level. It doubles with each level.
        dropout: The dropout rate at the two coarsest levels.
        head_slope: The negative slope of the head's activation. The paper's two ReLU channels can
            both die in a narrow network, and leaky ones cannot.
        checkpointing: Recompute activations in the backward pass, to save memory.
        fast: Use a faster layout and, for inference on a CPU, Winograd convolutions. The result
            changes only by rounding.
    """

    max_growth = 2.0  # the growth bound for model.max_growth=auto

    def __init__(
        self,
        *,
        in_channels: int = 4,
        out_channels: int = 1,
        width: int = 64,
        dropout: float = 0.5,
        head_slope: float = 0.0,
        checkpointing: bool = False,
        fast: bool = True,
    ) -> None:
        super().__init__()
        self.checkpointing, self.fast = checkpointing, fast
        widths = [width * 2**level for level in range(LEVELS)]
        self.encoder = nn.ModuleList(map(_Block, [in_channels, *widths], widths))
        self.dropout = nn.Dropout(dropout)
        self.decoder = nn.ModuleList(_Block(3 * filters, filters) for filters in widths[-2::-1])
        # Two channels would be a bottleneck for several leads or thresholds.
        neck = 2 if out_channels == 1 else max(width, 16)
        self.head = nn.Sequential(
            nn.Conv2d(width, neck, 3, padding=1),
            nn.LeakyReLU(head_slope),
            nn.Conv2d(neck, out_channels, 1),
        )
        for convolution in self.convolutions():
            nn.init.kaiming_normal_(convolution.weight, nonlinearity="relu")
            nn.init.zeros_(cast(Tensor, convolution.bias))

    def convolutions(self) -> list[nn.Conv2d]:
        """Return the convolutions in the order in which data passes them."""
        return [module for module in self.modules() if isinstance(module, nn.Conv2d)]

    def forward(self, fields: Tensor) -> Tensor:
        if self.fast and self._tiles_pay(fields):
            return self.head(self._features_by_tiles(fields).dense())
        if self.fast:
            fields = fields.contiguous(memory_format=torch.channels_last)
        skips = []
        for level, block in enumerate(self.encoder):
            fields = self._run(block, functional.max_pool2d(fields, 2) if level else fields)
            if level < LEVELS - 1:
                skips.append(fields)
            if level >= LEVELS - 2:
                fields = self.dropout(fields)
        for block in self.decoder:
            fields = self._run(block, skips.pop(), fields)
        return self.head(fields)

    def _run(self, block: nn.Module, fields: Tensor, coarse: Tensor | None = None) -> Tensor:
        if self.checkpointing and self.training:
            return checkpoint(block, fields, coarse, use_reentrant=False)
        return block(fields, coarse)

    def _tiles_pay(self, fields: Tensor) -> bool:
        """Say whether Winograd tiles gain. Narrow networks and small inputs lose by them."""
        if self.training or not winograd.can_run(fields):
            return False
        batch, _, rows, columns = fields.shape
        width, multiple = self.convolutions()[0].out_channels, 2 ** (LEVELS - 1)
        return (
            rows % multiple == columns % multiple == 0
            and width >= 32
            and batch * rows * columns * width**2 >= LEAST_WORK_FOR_TILES
        )

    def _features_by_tiles(self, fields: Tensor) -> CellTable:
        """Compute the head's input as `forward` does, but by Winograd tiles."""
        table, skips = CellTable.of(fields), []
        for level, block in enumerate(self.encoder):
            table = cast(_Block, block).by_tiles(table.max_pooled() if level else table)
            if level < LEVELS - 1:
                skips.append(table)
        for block in self.decoder:
            table = cast(_Block, block).by_tiles(skips.pop(), table)
        return table
