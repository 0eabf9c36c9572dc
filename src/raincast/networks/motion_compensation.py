"""Let a network travel with rain that is faster than any that it has learned from."""

import torch
from torch import Tensor
from torch.nn import functional

from raincast.networks.flow import MOTION_CELL, estimate_motion
from raincast.networks.masks import rate_and_coverage
from raincast.networks.warping import warp

PYRAMID = ((32, 1), (16, 2), (8, 2), (4, 1))


def excess_motion(past: Tensor, max_speed: float) -> Tensor:
    """(batch, 2): the whole cells a step by which the mean motion of `past` exceeds `max_speed`."""
    rate, covered = rate_and_coverage(past.float(), PYRAMID[0][0])
    with torch.no_grad(), torch.autocast(past.device.type, enabled=False):
        images = torch.log1p(rate / 0.3)
        motion = estimate_motion(images, covered, pyramid=PYRAMID, max_speed=40, second_start=8)[1]
    weight = functional.avg_pool2d(images[:, -1:], MOTION_CELL)
    mean = (motion * weight).sum(dim=(2, 3)) / (weight.sum(dim=(2, 3)) + 1e-3)
    speed = mean.square().sum(dim=1, keepdim=True).sqrt()
    return (mean * (speed - max_speed).relu() / (speed + 1e-3)).round()


def shifted(fields: Tensor, shift: Tensor, steps: list[int]) -> Tensor:
    """Each of `fields` (batch, channels, y, x), moved by its number of `steps` times `shift`."""
    moved = [
        warp(field, (count * shift)[:, :, None, None] + 0 * field, outside="border")
        for field, count in zip(fields.split(1, dim=1), steps, strict=True)
    ]
    # Sampling would round, even where nothing moves.
    return torch.cat(moved, dim=1).where((shift != 0).any(dim=1)[:, None, None, None], fields)
