"""3x3 convolutions by Winograd's F(4x4, 3x3), for inference on a CPU (Lavin and Gray, 2016).

A tile of 4 x 4 outputs takes 36 multiplications per pair of channels instead of 144, and 25 if the
input is upsampled. Equal tiles are computed once, a few hundred at a time, so that upsampling and
concatenation never exist at full size.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from raincast.networks.cell_table import PADDING, CellTable, distinct, new_values
from raincast.networks.cpu_inference import empty, is_cpu_inference

# The transforms for the interpolation points 0, 1, 2, -2, infinity and -1.
_INPUT = torch.tensor(
    [
        [4.0, 0, -5, 0, 1, 0],
        [0, -4, -4, 1, 1, 0],
        [0, -2, -1, 2, 1, 0],
        [0, 2, -1, -2, 1, 0],
        [0, 4, 0, -5, 0, 1],
        [0, 4, -4, -1, 1, 0],
    ]
)
_KERNEL = torch.tensor([[6.0, 0, 0], [-4, -4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24], [-4, 4, -4]])
_OUTPUT = torch.tensor(
    [[1.0, 1, 1, 1, 0, 1], [0, 1, 2, -2, 0, -1], [0, 1, 4, 4, 0, 1], [0, 1, 8, -8, 1, -1]]
)
# A tile's side repeats four coarse cells, and repeated values have no component at -1.
_COARSE_INPUT = (_INPUT @ torch.eye(4)[[0, 1, 1, 2, 2, 3]])[:5]
TILES_AT_ONCE = 256


def can_run(fields: Tensor) -> bool:
    """Say whether tiles apply: only eagerly, without gradients, in single precision on a CPU."""
    if torch.is_grad_enabled() or not is_cpu_inference(fields.detach()):
        return False
    return fields.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")


class _TileTransform:
    """Applies `matrix` along both sides of `source` (side, side, tiles, channels)."""

    def __init__(self, matrix: Tensor, tiles: int, channels: int) -> None:
        outputs, inputs = matrix.shape
        self.matrix = matrix
        self.source = empty(inputs, inputs, tiles, channels)
        self.half = empty(inputs, outputs, tiles * channels)

    def into(self, result: Tensor) -> None:
        outputs, inputs = self.matrix.shape
        torch.bmm(self.matrix.expand(inputs, -1, -1), self.source.flatten(2), out=self.half)
        torch.bmm(
            self.matrix.expand(outputs, -1, -1),
            self.half.transpose(0, 1),
            out=result.view(outputs, outputs, -1),
        )


def _transformed_kernels(weight: Tensor, side: int) -> Tensor:
    """Transform a kernel to (side * side, inputs, outputs), with swapped sides like a tile's."""
    transform = torch.einsum("ai,bj->baij", _KERNEL[:side], _KERNEL[:side]) / 24**2
    kernels = empty(side * side, *weight.shape[:2])
    torch.mm(transform.reshape(-1, 9), weight.reshape(-1, 9).T, out=kernels.flatten(1))
    return kernels.mT


class _Input:
    """One input of a convolution, with its part of the kernel."""

    def __init__(self, table: CellTable, weight: Tensor, matrix: Tensor, tiles: int) -> None:
        side, channels = len(matrix), table.values.shape[1]
        self.values, self.kernels = table.values, _transformed_kernels(weight, side)
        self.transform = _TileTransform(matrix, tiles, channels)
        self.tiles = empty(side * side, tiles, channels)

    def multiply(self, windows: Tensor, products: Tensor) -> None:
        gathered = self.transform.source.flatten(0, 2)
        torch.index_select(self.values, 0, windows.T.flatten(), out=gathered)
        self.transform.into(self.tiles)
        torch.bmm(self.tiles, self.kernels, out=products.flatten(0, 1))


def _result_rows(numbers: Tensor, tiles: int) -> Tensor:
    """Return each cell's row, where results follow the padding's row as (groups, 4, 4, tiles)."""
    corners = 1 + numbers // tiles * 16 * tiles + numbers % tiles
    within = tiles * torch.arange(16, dtype=numbers.dtype).view(4, 1, 4)
    return (corners[:, :, None, :, None] + within).flatten(3).flatten(1, 2)


def convolve_relu(
    convolution: nn.Conv2d, fields: CellTable, coarse: CellTable | None = None
) -> CellTable:
    """Apply a convolution and ReLU to `fields`, behind `coarse` upsampled twofold if given."""
    windows = fields.windows(4, 1)
    if coarse is not None:
        windows = torch.cat([windows, coarse.windows(2, 1)], dim=-1)
    windows, numbers = distinct(windows)
    groups = math.ceil(len(windows) / TILES_AT_ONCE)
    tiles = math.ceil(len(windows) / groups)
    windows = functional.pad(windows, (0, 0, 0, groups * tiles - len(windows)), value=PADDING)

    weight, outputs = convolution.weight, convolution.out_channels
    coarse_channels = 0 if coarse is None else coarse.values.shape[1]
    fine = _Input(fields, weight[:, coarse_channels:], _INPUT, tiles)
    if coarse is not None:
        upsampled = _Input(coarse, weight[:, :coarse_channels], _COARSE_INPUT, tiles)
        coarse_products = empty(5, 5, tiles, outputs)
    to_cells = _TileTransform(_OUTPUT, tiles, outputs)
    products = to_cells.source
    values = new_values(groups * 16 * tiles, outputs)
    for group, result in zip(windows.split(tiles), values[1:].split(16 * tiles), strict=True):
        fine.multiply(group[:, :36], products)
        if coarse is not None:
            upsampled.multiply(group[:, 36:], coarse_products)
            products[:5, :5] += coarse_products
        # The component at (1, 1) goes into every output with a factor of one.
        if convolution.bias is not None:
            products[1, 1] += convolution.bias
        to_cells.into(result)
        result.relu_()
    rows, columns = fields.index.shape[1:]
    return CellTable(values, _result_rows(numbers, tiles)[:, :rows, :columns])
