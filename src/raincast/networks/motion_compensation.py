"""Motion compensation, which lets a network forecast rain faster than any that it trained on."""

import torch
from torch import Tensor
from torch.nn import functional

from raincast.networks.flow import MOTION_CELL, estimate_motion
from raincast.networks.masks import has_data, mask_like, rate_and_coverage, zero_filled
from raincast.networks.precision import float32
from raincast.networks.warping import warp

PYRAMID = ((32, 1), (16, 2), (8, 2), (4, 1))


def excess_motion(past: Tensor, max_speed: float) -> Tensor:
    """Return by how many whole cells a step the mean motion exceeds `max_speed`, as (batch, 2)."""
    rate, covered = rate_and_coverage(past.float(), PYRAMID[0][0])
    with torch.no_grad(), float32(past.device):
        images = torch.log1p(rate / 0.3)
        motion = estimate_motion(images, covered, pyramid=PYRAMID, max_speed=40, second_start=8)[1]
    weight = functional.avg_pool2d(images[:, -1:], MOTION_CELL)
    mean = (motion * weight).sum(dim=(2, 3)) / (weight.sum(dim=(2, 3)) + 1e-3)
    speed = mean.square().sum(dim=1, keepdim=True).sqrt()
    return (mean * (speed - max_speed).relu() / (speed + 1e-3)).round()


def shifted(fields: Tensor, shift: Tensor, steps: list[int]) -> Tensor:
    """Move each of `fields` (batch, channels, y, x) by its number of `steps` times `shift`."""
    moved = [
        warp(field, (count * shift)[:, :, None, None] + torch.zeros_like(field), outside="border")
        for field, count in zip(fields.split(1, dim=1), steps, strict=True)
    ]
    # Sampling would round, even where nothing moves.
    return torch.cat(moved, dim=1).where((shift != 0).any(dim=1)[:, None, None, None], fields)


def with_inflow(latest: Tensor, forecast: Tensor, shift: Tensor) -> Tensor:
    """Move the `latest` frame by `shift` a step, and take what enters from the `forecast`.

    That is rain from outside the grid or the coverage. The result has the forecast's shape.
    """
    rate, covered = zero_filled(latest), has_data(latest).float()
    leads = []
    for lead, own in enumerate(forecast.split(1, dim=1), start=1):
        motion = (lead * shift)[:, :, None, None] + torch.zeros_like(rate)
        moved, is_inside = warp(torch.cat([rate, covered], dim=1), motion).split(1, dim=1)
        leads.append(moved.where(is_inside > 0.5, own))
    return mask_like(torch.cat(leads, dim=1), latest)
