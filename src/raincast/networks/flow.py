"""Dense Lucas-Kanade motion from several frames, in PyTorch.

The networks use this one, since OpenCV's flows can neither run on a GPU in a batch nor be exported.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from raincast.networks.pooling import halve, neighbourhood_max, shrink
from raincast.networks.warping import blur, enlarge, warp

MOTION_CELL = 4  # motion is given on blocks of so many cells a side
MAX_SPEED = 15.0  # cells per step
# (cells per pixel, iterations), from coarse to fine.
PYRAMID = ((16, 2), (8, 2), (4, 3), (2, 2))


def rewind(frames: Tensor, velocity: Tensor) -> Tensor:
    """Align `frames` (batch, time, channels, y, x) with the latest, along the `velocity`."""
    count = int(frames.shape[1])
    moved = [warp(frames[:, index], velocity * (count - 1 - index)) for index in range(count - 1)]
    return torch.stack([*moved, frames[:, -1]], dim=1)


def estimate_motion(
    images: Tensor,
    covered: Tensor,
    *,
    pyramid: Sequence[tuple[int, int]] = PYRAMID,
    max_speed: float = MAX_SPEED,
    local: bool = False,
    second_start: int | None = None,
) -> tuple[Tensor, Tensor]:
    """Estimate the motion of rain areas and of the convective cells in them, which often differ.

    Args:
        images: Log rain rates as (batch, time, y, x), with sides that are multiples of the coarsest
            level of the pyramid.
        covered: 1 where the images have data and 0 elsewhere, in the same shape.
        pyramid: For each level from coarse to fine, its cells per pixel, which are a power of 2,
            and its iterations.
        max_speed: The limit of each component, in cells per step.
        local: Far from rain, take the motion of the rain within 250 cells, and not the whole
            grid's.
        second_start: The level at which the search also starts afresh, and goes on from the motion
            that fits better. On a small grid the coarsest levels have too few pixels, and can
            diverge.

    Returns:
        Two motion fields as (batch, 2, y / 4, x / 4), right and down in cells per step.
    """
    still = torch.zeros_like(images[:, :2, ::MOTION_CELL, ::MOTION_CELL])
    pooled = {1: (images, covered)}
    while (scale := max(pooled)) < pyramid[0][0]:
        pooled[2 * scale] = (halve(pooled[scale][0]), halve(pooled[scale][1]))
    velocity, by_level = still, []

    def refined(velocity: Tensor, level: Tensor, scale: int, iterations: int) -> Tensor:
        for _ in range(iterations):
            guess = _rescale(velocity, MOTION_CELL, scale) / scale
            terms = _rescale(_normal_equations(rewind(level, guess), guess), scale, MOTION_CELL)
            velocity = _solve(_pool(terms, local), velocity / scale) * scale
            velocity = velocity.clamp(-max_speed, max_speed)
        return velocity

    for scale, iterations in pyramid:
        means, coverage = pooled[scale]
        smooth = blur(means, 0.6) / (blur(coverage, 0.6) + 1e-3)
        level = torch.stack([smooth, coverage], dim=2)
        if scale == second_start:
            afresh = refined(still, level, scale, 1)
            gain = _misfit(level, velocity, scale) - _misfit(level, afresh, scale)
            velocity = torch.lerp(velocity, afresh, (30 * gain).sigmoid())
        velocity = refined(velocity, level, scale, iterations)
        by_level.append(velocity)
    return by_level[-2], by_level[-1]


def _misfit(level: Tensor, velocity: Tensor, scale: int) -> Tensor:
    """Return the fraction of the rain around each place that this motion does not match."""
    aligned = rewind(level, _rescale(velocity, MOTION_CELL, scale) / scale)
    images = aligned[:, :, 0] * aligned[:, :, 1]
    parts = (
        (images[:, 1:] - images[:, :-1]).square(),
        images[:, 1:].square() + images[:, :-1].square(),
    )
    sums = torch.stack([part.sum(dim=1) for part in parts], dim=1)
    sums = blur(_rescale(sums, scale, 32), 2.0)
    return enlarge(sums[:, :1] / (sums[:, 1:] + 1e-6), 32 // MOTION_CELL)


def _rescale(fields: Tensor, scale: int, new_scale: int) -> Tensor:
    if new_scale >= scale:
        return shrink(fields, new_scale // scale)
    return enlarge(fields, scale // new_scale)


def _normal_equations(aligned: Tensor, guess: Tensor) -> Tensor:
    """Return the five sums of the Lucas-Kanade equations in each pixel."""
    images, coverage = aligned[:, :, 0], aligned[:, :, 1]
    # The edge of radar coverage stands still and would pull the motion to zero.
    inside = -neighbourhood_max(-functional.pad(coverage, (1, 1, 1, 1)))
    inside = (inside * 5 - 4).clamp(min=0)
    weight = inside[:, 1:] * inside[:, :-1]
    between = functional.pad(images[:, 1:] + images[:, :-1], (1, 1, 1, 1))
    dx = (between[..., 1:-1, 2:] - between[..., 1:-1, :-2]) / 4
    dy = (between[..., 2:, 1:-1] - between[..., :-2, 1:-1]) / 4
    change = dx * guess[:, :1] + dy * guess[:, 1:] - (images[:, 1:] - images[:, :-1])
    pairs = ((dx, dx), (dx, dy), (dy, dy), (dx, change), (dy, change))
    return torch.stack([(weight * a * b).sum(dim=1) for a, b in pairs], dim=1)


def _pool(terms: Tensor, local: bool) -> Tensor:
    """Add wider and wider neighbourhoods, so that dry cells take the nearest rain's motion."""
    blocks = functional.avg_pool2d(terms, 4)
    if local:
        far = enlarge(blur(functional.avg_pool2d(blocks, 2), 3.0), 2)
    else:
        far = terms.mean(dim=(2, 3), keepdim=True)
    return blur(terms, 3.0) + enlarge(0.3 * blur(blocks, 2.5) + 0.05 * far, 4)


def _solve(terms: Tensor, previous: Tensor) -> Tensor:
    """Solve the 2 x 2 equations, damped towards the `previous` motion where they are weak."""
    xx, xy, yy, xt, yt = terms.unbind(dim=1)
    damping = 1e-3 * (xx + yy) + 1e-7
    xx, yy = xx + damping, yy + damping
    xt, yt = xt + damping * previous[:, 0], yt + damping * previous[:, 1]
    return torch.stack([yy * xt - xy * yt, xx * yt - xy * xt], dim=1) / (xx * yy - xy * xy)[:, None]
