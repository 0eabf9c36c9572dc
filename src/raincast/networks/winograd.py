"""3x3 convolutions by Winograd's F(4x4, 3x3), for inference on a CPU (Lavin and Gray, 2016).

A tile of 4 x 4 outputs takes 36 multiplications per pair of channels instead of 144. The image is
worked through in strips, so that upsampling and concatenation never exist at full size.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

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


def convolve_relu(convolution: nn.Conv2d, fields: Tensor, coarse: Tensor | None = None) -> Tensor:
    """relu(convolution(fields)); with `coarse`, of [`coarse` upsampled twofold, `fields`]."""
    batch, _, rows, columns = fields.shape
    inputs, outputs = convolution.in_channels, convolution.out_channels
    taps = convolution.weight.permute(2, 3, 1, 0).reshape(9, -1)
    kernels = (torch.kron(_KERNEL, _KERNEL) / 24**2 @ taps).view(36, inputs, outputs)
    to_tiles, from_tiles = torch.kron(_INPUT, _INPUT), torch.kron(_OUTPUT, _OUTPUT)
    across = -(-columns // 4)
    down = max(TILES_PER_STRIP // across, 1)
    result = fields.new_empty(batch, rows, columns, outputs)
    strip = fields.new_zeros(4 * down + 2, 4 * across + 2, inputs)
    for item in range(batch):
        for top in range(0, rows, 4 * down):
            _fill(strip, top - 1, fields[item], None if coarse is None else coarse[item])
            tiles = strip.unfold(0, 6, 4).unfold(1, 6, 4).permute(3, 4, 0, 1, 2).reshape(36, -1)
            products = torch.bmm((to_tiles @ tiles).view(36, -1, inputs), kernels)
            tiles = (from_tiles @ products.view(36, -1)).view(4, 4, down, across, outputs)
            tiles = functional.relu_(tiles.add_(convolution.bias))  # type: ignore[arg-type]
            image = tiles.permute(2, 0, 3, 1, 4).reshape(4 * down, 4 * across, outputs)
            result[item, top : top + 4 * down] = image[: rows - top, :columns]
    return result.permute(0, 3, 1, 2)


def _fill(strip: Tensor, top: int, fields: Tensor, coarse: Tensor | None) -> None:
    """Copy the rows from `top` on into `strip` (y, x, channels), between its zero columns."""
    channels, rows, columns = fields.shape
    first, last = max(top, 0), min(top + len(strip), rows)
    strip[: first - top] = 0
    strip[last - top :] = 0
    inside = strip[first - top : last - top, 1 : columns + 1]
    inside[..., -channels:] = fields[:, first:last].permute(1, 2, 0)
    if coarse is not None:
        doubled = coarse.permute(1, 2, 0)[torch.arange(first, last) // 2]
        inside[:, 0::2, :-channels] = doubled
        inside[:, 1::2, :-channels] = doubled
