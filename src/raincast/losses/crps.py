"""The loss that makes a network give an ensemble."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from raincast.errors import require_count
from raincast.losses.base import MaskedLoss, masked_mean


def crps_parts(members: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    """The members' mean absolute error, and the sum of their pairs' distances over their number.

    `members` has them on its first axis. The CRPS is the first less the second over that number,
    and the fair one (Ferro, 2014) divides by one fewer.
    """
    count = len(members)
    ranks = torch.arange(1 - count, count, 2, device=members.device, dtype=members.dtype)
    ordered = members.movedim(0, -1).contiguous().sort(dim=-1).values
    return (members - observed).abs().mean(dim=0), (ordered * ranks).sum(dim=-1) / count


class CRPS(MaskedLoss):
    """The fair CRPS of a few `members`, as (batch, leads, members, y, x) in the network's units.

    It is averaged over the means of square `windows`, since single cells would be content with
    white noise. The model gets so many fields of `noise`; 0 suits a network that draws its own.
    """

    def __init__(
        self,
        *,
        members: int = 2,
        noise: int = 3,
        windows: Sequence[int] = (1, 4, 16),
        border: int = 0,
    ) -> None:
        super().__init__(border=border)
        require_count("loss.members", members, minimum=2)
        require_count("loss.noise", noise, minimum=0)
        for window in windows or [0]:
            require_count("Each of loss.windows", window)
        self.members, self.noise, self.windows = members, noise, tuple(windows)

    def masked(self, prediction: Tensor, target: Tensor, rate: Tensor, valid: Tensor) -> Tensor:
        errors = (prediction - target[:, :, None]).where(valid[:, :, None], 0).flatten(0, 1)
        scores = []
        for window in self.windows:
            means, seen = (
                functional.avg_pool2d(fields, window, ceil_mode=True)
                for fields in (errors, valid.flatten(0, 1).float())
            )
            error, spread = crps_parts(means.transpose(0, 1), torch.zeros_like(seen))
            scores.append(masked_mean(error - spread / (means.shape[1] - 1), seen > 0))
        return torch.stack(scores).mean()
