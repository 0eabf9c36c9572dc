"""Differentiable padding and warping. All of it exports to ONNX for any grid size."""

import math
from collections.abc import Sequence
from functools import partial

import cv2
import torch
from torch import Tensor
from torch.nn import functional

from raincast.networks.cpu_inference import is_cpu_inference


def mirror_pad(fields: Tensor, multiple: int) -> Tensor:
    """Mirror the last two axes, evenly on both sides, up to a multiple of `multiple`.

    Unlike `torch.nn.functional.pad`, the margin may be wider than the field.
    """
    for axis in (-2, -1):
        size = fields.shape[axis]
        extra = (multiple - size % multiple) % multiple
        index = (torch.arange(size + extra, device=fields.device) - extra // 2).abs()
        period = (torch.zeros_like(index) + 2 * size - 2).clamp(min=1)
        index = index % period
        fields = fields.index_select(axis, torch.minimum(index, period - index))
    return fields


def pad_end(
    fields: Tensor, multiple: int, mode: str = "constant", value: float | None = None
) -> Tensor:
    """Extend the last two axes, at their ends, up to a multiple of `multiple`."""
    rows, columns = ((multiple - side % multiple) % multiple for side in fields.shape[-2:])
    return functional.pad(fields, (0, columns, 0, rows), mode=mode, value=value)


def crop_like(padded: Tensor, original: Tensor) -> Tensor:
    """Undo `mirror_pad`."""
    rows, columns = original.shape[-2], original.shape[-1]
    top, left = (padded.shape[-2] - rows) // 2, (padded.shape[-1] - columns) // 2
    return padded[..., top : top + rows, left : left + columns]


def warp(fields: Tensor, displacement: Tensor, *, outside: str = "zeros") -> Tensor:
    """Move `fields` (batch, channels, y, x) by `displacement` (batch, 2, y, x).

    The displacement is (right, down) in cells, given where the values arrive. The result has its
    size, from the first row and column of `fields`. `outside` is "zeros" or "border".
    """
    rows, columns = displacement.shape[-2], displacement.shape[-1]
    # Half precision cannot tell neighbouring cells apart on a large grid.
    displacement = displacement.float()
    x = torch.arange(columns, device=fields.device) - displacement[:, 0]
    y = torch.arange(rows, device=fields.device)[:, None] - displacement[:, 1]
    return sample(fields, x, y, outside=outside)


def sample(fields: Tensor, x: Tensor, y: Tensor, *, outside: str = "zeros") -> Tensor:
    """Interpolate `fields` at the columns `x` and rows `y`, which are (batch, y, x) of any size."""
    rows, columns = fields.shape[-2], fields.shape[-1]
    x, y = (x * (2 / columns)).add_(1 / columns - 1), (y * (2 / rows)).add_(1 / rows - 1)
    resample = partial(functional.grid_sample, padding_mode=outside, align_corners=False)
    if not is_cpu_inference(fields, x, y):
        return resample(fields.float(), torch.stack([x, y], dim=-1))
    grid = torch.view_as_real(torch.complex(x, y))  # interleaves far faster than `stack`
    # A CPU gives each item of a batch to one thread, so a single item is cut into strips.
    strips = math.gcd(grid.shape[1], torch.get_num_threads())
    if len(grid) > 1 or strips == 1 or not grid.numel():
        return resample(fields.float(), grid)
    parts = resample(fields.float().expand(strips, -1, -1, -1), grid[0].unflatten(0, (strips, -1)))
    return parts.transpose(0, 1).flatten(1, 2)[None]


def warp_channels_last(fields: Tensor, displacement: Tensor) -> Tensor:
    """Do as `warp` with `outside="border"`, for many channels that lie together in memory.

    A CPU then adds up four whole vectors for each cell, which is several times as fast.
    """
    if not is_cpu_inference(fields, displacement):
        return warp(fields, displacement, outside="border")
    batch, channels, rows, columns = fields.shape
    displacement = displacement.float().nan_to_num()
    x = (torch.arange(displacement.shape[3]) - displacement[:, 0]).clamp_(0, columns - 1)
    y = (torch.arange(displacement.shape[2])[:, None] - displacement[:, 1]).clamp_(0, rows - 1)
    left, top = x.floor().clamp_(max=columns - 2), y.floor().clamp_(max=rows - 2)
    right, down = x - left, y - top
    weights = [along_y * along_x for along_y in (1 - down, down) for along_x in (1 - right, right)]
    first = (torch.arange(batch)[:, None, None] * rows + top.long()) * columns + left.long()
    corners = [first + offset for offset in (0, 1, columns, columns + 1)]
    moved = functional.embedding_bag(
        torch.stack(corners, dim=-1).view(-1, 4),
        fields.float().permute(0, 2, 3, 1).reshape(-1, channels),
        per_sample_weights=torch.stack(weights, dim=-1).view(-1, 4),
        mode="sum",
    )
    return moved.view(*x.shape, channels).permute(0, 3, 1, 2)


def distance_outside(displacement: Tensor) -> Tensor:
    """Return how many cells beyond the grid each arriving value started, up to 24."""
    rows, columns = displacement.shape[-2], displacement.shape[-1]
    x = torch.arange(columns, device=displacement.device) - displacement[:, :1]
    y = torch.arange(rows, device=displacement.device)[:, None] - displacement[:, 1:]
    beyond = torch.maximum(torch.maximum(-x, x + 1 - columns), torch.maximum(-y, y + 1 - rows))
    return beyond.clamp(0, 24)


def enlarge(fields: Tensor, factor: int) -> Tensor:
    """Upsample (batch, channels, y, x) bilinearly."""
    if factor < 4 or factor % 2 or not (is_cpu_inference(fields) and fields.is_contiguous()):
        return functional.interpolate(fields, scale_factor=float(factor), mode="bilinear")
    # A CPU interpolates cell by cell, but blends whole rows with vector instructions.
    rows = functional.pad(fields, (0, 0, 1, 1), mode="replicate")
    rows = functional.interpolate(rows, scale_factor=(1.0, float(factor)), mode="bilinear")
    weights = (torch.arange(factor, dtype=rows.dtype)[:, None] + 0.5) / factor
    blended = torch.lerp(rows[:, :, :-1, None], rows[:, :, 1:, None], weights).flatten(2, 3)
    return blended[:, :, factor // 2 : -(factor // 2)]


def blur(fields: Tensor, sigma: float) -> Tensor:
    """Apply a Gaussian blur to (batch, channels, y, x), with zeros beyond the edges."""
    radius = int(2.5 * sigma + 0.5)
    offsets = torch.arange(-radius, radius + 1, device=fields.device, dtype=fields.dtype)
    kernel = torch.softmax(-0.5 * (offsets / sigma) ** 2, dim=0)
    if is_cpu_inference(fields) and fields.dtype == torch.float32:
        return _filtered_by_opencv(fields, kernel)
    channels = int(fields.shape[1])
    kernel = kernel.repeat(channels, 1)
    fields = fields.contiguous(memory_format=torch.channels_last)
    fields = functional.conv2d(
        fields, kernel[:, None, None, :], padding=(0, radius), groups=channels
    )
    kernel = kernel[:, None, :, None]
    return functional.conv2d(fields, kernel, padding=(radius, 0), groups=channels).contiguous()


def _filtered_by_opencv(fields: Tensor, kernel: Tensor) -> Tensor:
    """Apply `kernel` along both axes, several times as fast as torch does on a CPU."""
    planes = fields.contiguous().flatten(0, 1)
    filtered = torch.empty_like(planes)
    taps = kernel.numpy()
    for plane, result in zip(planes.numpy(), filtered.numpy(), strict=True):
        cv2.sepFilter2D(plane, -1, taps, taps, result, borderType=cv2.BORDER_CONSTANT)
    return filtered.view(fields.shape)


def constant(values: Sequence[float], like: Tensor) -> Tensor:
    """Put `values` on the device of `like`, without the wait that `new_tensor` would cause."""
    return torch.tensor(values, dtype=torch.float32).to(like.device, non_blocking=True)
