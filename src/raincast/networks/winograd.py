"""3x3 convolutions by Winograd's F(4x4, 3x3), for inference on a CPU (Lavin and Gray, 2016).

A tile of 4 x 4 outputs takes 36 multiplications per pair of channels instead of 144, and 25 if the
input is upsampled. The image is worked through in strips, so that upsampling and concatenation
never exist at full size.
"""

import math
from itertools import product

import numpy as np
import torch
from torch import Tensor, nn

# The transforms for the interpolation points 0, 1, -1, 2, -2 and infinity.
_INPUT = torch.tensor(
    [
        [4.0, 0, -5, 0, 1, 0],
        [0, -4, -4, 1, 1, 0],
        [0, 4, -4, -1, 1, 0],
        [0, -2, -1, 2, 1, 0],
        [0, 2, -1, -2, 1, 0],
        [0, 4, 0, -5, 0, 1],
    ]
)
_KERNEL = torch.tensor([[6.0, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]])
_OUTPUT = torch.tensor(
    [[1.0, 1, 1, 1, 1, 0], [0, 1, -1, 2, -2, 0], [0, 1, 1, 4, 4, 0], [0, 1, -1, 8, -8, 1]]
)
# The six inputs of a tile's side, from the four coarse cells that they repeat.
_REPEAT = torch.eye(4)[[0, 1, 1, 2, 2, 3]]
# Repeated values have no component at -1. Those that remain go first, to be one block of 25.
_ORDER = torch.tensor(sorted(range(36), key=lambda index: 2 in divmod(index, 6)))
_AT_ONE = _ORDER.tolist().index(7)
_TO_TILES = torch.kron(_INPUT, _INPUT)[_ORDER]
_COARSE_TO_TILES = (_TO_TILES @ torch.kron(_REPEAT, _REPEAT))[:25]
_TO_KERNELS = torch.kron(_KERNEL, _KERNEL)[_ORDER] / 24**2
_FROM_TILES = torch.kron(_OUTPUT, _OUTPUT)[:, _ORDER]
TILES_PER_STRIP = 256


def pays(convolution: nn.Conv2d, fields: Tensor) -> bool:
    """Narrow layers and small images spend more on the transforms than they save."""
    if torch.is_grad_enabled() or torch.jit.is_tracing() or torch.compiler.is_compiling():
        return False
    return (
        fields.is_cpu
        and fields.dtype == torch.float32
        and not torch.is_autocast_enabled("cpu")
        and min(convolution.in_channels, convolution.out_channels) >= 64
        and fields.shape[2] * fields.shape[3] >= 32 * 32
    )


def _empty(*shape: int) -> Tensor:
    """NumPy asks the system for huge pages, which are far cheaper to touch for the first time."""
    return torch.from_numpy(np.empty(shape, np.float32))


def _rows(count: int, *shape: int) -> Tensor:
    """(count, *shape), with a gap after each row so that rows do not share cache sets."""
    size = math.prod(shape)
    return _empty(count, size + 16)[:, :size].unflatten(1, shape)


class _Input:
    """One input of a convolution, with its part of the kernel and buffers for one strip."""

    def __init__(
        self, fields: Tensor, weight: Tensor, down: int, across: int, *, coarse: bool
    ) -> None:
        outputs, channels = weight.shape[:2]
        self.fields = fields.permute(0, 2, 3, 1)
        self.transform, self.stride = (_COARSE_TO_TILES, 2) if coarse else (_TO_TILES, 4)
        components, side = len(self.transform), self.stride + 2
        kernels = _rows(components, outputs, channels)
        torch.mm(_TO_KERNELS[:components], weight.reshape(-1, 9).T, out=kernels.flatten(1))
        self.kernels = kernels.mT
        self.strip = fields.new_zeros(self.stride * down + 2, self.stride * across + 2, channels)
        windows = self.strip.unfold(0, side, self.stride).unfold(1, side, self.stride)
        self.windows = windows.permute(3, 4, 0, 1, 2)
        self.gathered = _rows(side * side, down, across, channels).unflatten(0, (side, side))
        self.tiles = _rows(components, down * across, channels)

    def transformed(self, item: int, tile_row: int) -> Tensor:
        rows, columns = self.fields.shape[1:3]
        top = self.stride * tile_row - 1
        first, last = max(top, 0), min(top + len(self.strip), rows)
        self.strip[: first - top] = 0
        self.strip[last - top :] = 0
        self.strip[first - top : last - top, 1 : columns + 1] = self.fields[item, first:last]
        gathered = self.gathered.copy_(self.windows).flatten(2).flatten(0, 1)
        torch.mm(self.transform, gathered, out=self.tiles.flatten(1))
        return self.tiles


def convolve_relu(convolution: nn.Conv2d, fields: Tensor, coarse: Tensor | None = None) -> Tensor:
    """relu(convolution(fields)); with `coarse`, of [`coarse` upsampled twofold, `fields`]."""
    batch, channels, rows, columns = fields.shape
    weight, outputs = convolution.weight, convolution.out_channels
    tile_rows, across = -(-rows // 4), -(-columns // 4)
    strips = -(-tile_rows // max(TILES_PER_STRIP // across, 1))
    down = -(-tile_rows // strips)
    own = _Input(fields, weight[:, -channels:], down, across, coarse=False)
    upsampled = (
        None if coarse is None else _Input(coarse, weight[:, :-channels], down, across, coarse=True)
    )
    result = _empty(batch, strips, down, 4, across, 4, outputs)
    products = _empty(36, down * across, outputs)
    tiles = _rows(16, down, across, outputs)
    for item, strip in product(range(batch), range(strips)):
        torch.bmm(own.transformed(item, strip * down), own.kernels, out=products)
        if upsampled is not None:
            products[:25].baddbmm_(upsampled.transformed(item, strip * down), upsampled.kernels)
        # The component at (1, 1) goes into every output with a factor of one.
        if convolution.bias is not None:
            products[_AT_ONE] += convolution.bias
        torch.mm(_FROM_TILES, products.flatten(1), out=tiles.flatten(1))
        torch.clamp(
            tiles.unflatten(0, (4, 4)).permute(2, 0, 3, 1, 4), min=0, out=result[item, strip]
        )
    image = result.view(batch, 4 * strips * down, 4 * across, outputs)
    return image[:, :rows, :columns].permute(0, 3, 1, 2)
