"""The continuous ranked probability score (CRPS) as a loss, which trains an ensemble."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from raincast.errors import require_count
from raincast.losses.base import MaskedLoss, masked_mean


def crps_parts(members: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    """Return the two terms of the CRPS: the members' mean absolute error, and their spread.

    `members` are on the first axis. The spread is the sum of all pairs' distances over the number
    of members. The CRPS is the error less the spread over that number; the fair CRPS (Ferro, 2014)
    divides by one fewer.
    """
    count = len(members)
    ranks = torch.arange(1 - count, count, 2, device=members.device, dtype=members.dtype)
    ordered = members.movedim(0, -1).contiguous().sort(dim=-1).values
    return (members - observed).abs().mean(dim=0), (ordered * ranks).sum(dim=-1) / count


class CRPS(MaskedLoss):
    """The fair continuous ranked probability score (Ferro, 2014) of a few members.

    The prediction is (batch, leads, members, y, x), in the network's units.

    Args:
        members: Number of members to draw for each training sequence.
        noise: Number of random fields that the model mixes into its inputs; 0 for a network that
            draws its own.
        windows: The sides in cells of the squares whose means are scored. Single cells alone would
            be content with white noise.
        border: Number of cells at each edge that are left out.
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
            means, coverage = (
                functional.avg_pool2d(fields, window, ceil_mode=True)
                for fields in (errors, valid.flatten(0, 1).float())
            )
            error, spread = crps_parts(means.transpose(0, 1), torch.zeros_like(coverage))
            scores.append(masked_mean(error - spread / (means.shape[1] - 1), coverage > 0))
        return torch.stack(scores).mean()
