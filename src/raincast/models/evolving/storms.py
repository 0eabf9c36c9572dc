"""Ensemble members in which the storms of the latest frame simply go on."""

import math

import numpy as np
import torch
from torch import Tensor

from raincast.motion.advection import advect, coarsened
from raincast.motion.flow import OpticalFlow
from raincast.networks.pooling import shrink
from raincast.networks.warping import blur, enlarge, pad_end
from raincast.nowcasting.info import Resolution

BLOCK = 4  # cells
# A storm is where the mean rate, over a Gaussian of `STORM_KM`, rises through this range in mm/h.
STORM_RATES, STORM_KM = (2.0, 5.0), 8.0
DRIFT_KM_PER_HOUR = 6.0  # of each member's storms, away from the optical flow


class PersistentStorms:
    """Puts the latest frame's storms, advected by optical flow, into some members.

    Members that are drawn from each cell's distribution seldom keep a storm whole for an hour,
    though some storms last far longer. Each of these members drifts in another direction.

    Args:
        frames: The last two frames in mm/h as (2, y, x), with NaN for no data.
        scale: Their resolution.
        count: Number of members to change, which are the last of the ensemble.
    """

    def __init__(self, frames: Tensor, scale: Resolution, count: int) -> None:
        self.scale = scale
        self.latest = frames[-1].float().cpu().numpy()
        self.velocity = None
        if count and (self.latest > STORM_RATES[0]).any():
            # Kept only as finely as it is used, since a continent's members leave little memory.
            self.velocity = coarsened(OpticalFlow()(frames.nan_to_num().float().cpu().numpy()))
            self.bearings = (2 * math.pi * (torch.arange(count) + torch.rand(())) / count).tolist()

    def insert(self, members: Tensor, step: int) -> Tensor:
        """Change `members` (members, y, x) of the lead time `step` in place, and return them."""
        if self.velocity is None:
            return members
        latest = np.fmax(self.latest, 0)  # no data becomes dry
        advected = advect(latest, self.velocity * np.float32(step), steps=1, outside=0)
        del latest
        rate = torch.from_numpy(advected).to(members.device)
        weight = self._weight(rate)
        drift_km = DRIFT_KM_PER_HOUR * step * self.scale.step_min / 60
        for member, bearing in zip(members[-len(self.bearings) :], self.bearings, strict=True):
            down = round(drift_km * math.sin(bearing) / self.scale.height_km)
            right = round(drift_km * math.cos(bearing) / self.scale.width_km)
            target = _overlap(down), _overlap(right)
            source = _overlap(-down), _overlap(-right)
            member[target].lerp_(rate[0][source], weight[source]).mul_(100).round_().div_(100)
        return members

    def _weight(self, rate: Tensor) -> Tensor:
        """Return 1 inside the storms of `rate` (1, y, x), falling to 0 around them, as (y, x)."""
        blocks = shrink(pad_end(rate[None], BLOCK), BLOCK)
        mean = blur(blocks, STORM_KM / (BLOCK * self.scale.height_km))
        low, high = STORM_RATES
        weight = enlarge(((mean - low) / (high - low)).clamp_(0, 1), BLOCK)
        return weight[0, 0, : rate.shape[1], : rate.shape[2]]


def _overlap(shift: int) -> slice:
    """Return the part of an axis that a field covers once it is moved by `shift` cells."""
    return slice(shift, None) if shift >= 0 else slice(None, shift)
