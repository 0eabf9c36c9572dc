"""Run a network of one fixed size on a grid of any size."""

from collections.abc import Callable
from itertools import product

import torch
from torch import Tensor

from raincast.networks.warping import crop_like, mirror_pad

CELLS_AT_ONCE = 2**18  # in the windows of one call


def in_windows(network: Callable[[Tensor], Tensor], fields: Tensor, side: int) -> Tensor:
    """Call `network` on windows of `fields` (batch, channels, y, x) that overlap by half.

    Each window fades out towards its edges, where the network sees least.
    """
    if fields.shape[-2:] == (side, side):
        return network(fields)
    if min(fields.shape[-2:]) < side:
        whole = mirror_pad(fields, side)
        return crop_like(in_windows(network, whole, side), fields)
    ramp = torch.sin(torch.pi * (torch.arange(side, device=fields.device) + 0.5) / side) ** 2
    fading, weights = ramp[:, None] * ramp, fields.new_zeros(fields.shape[-2:])
    windows = list(product(_spans(fields.shape[-2], side), _spans(fields.shape[-1], side)))
    count, total = max(CELLS_AT_ONCE // (len(fields) * side**2), 1), None
    for first in range(0, len(windows), count):
        group = windows[first : first + count]
        outputs = network(torch.cat([fields[..., *window] for window in group]))
        if total is None:
            total = fields.new_zeros((len(fields), outputs.shape[1], *fields.shape[-2:]))
        for window, output in zip(group, outputs.split(len(fields)), strict=True):
            total[..., *window] += fading * output
            weights[window] += fading
    assert total is not None
    return total / weights


def _spans(size: int, side: int) -> list[slice]:
    starts = [*range(0, size - side, max(side // 2, 1)), size - side]
    return [slice(start, start + side) for start in starts]
