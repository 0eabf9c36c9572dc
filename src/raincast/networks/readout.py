"""A head that reads exceedance probabilities from a forecast field."""

import torch
from torch import Tensor, nn
from torch.nn import functional

WIDTH = 8


class Readout(nn.Module):
    """Maps fields (batch, leads, y, x) to log-odds (batch, leads, thresholds, y, x).

    The log-odds never rise with the threshold. Untrained, a threshold is as likely as not where the
    field just reaches it, so a trained network keeps its skill. The smoothness of a field tells the
    head how uncertain that lead time is.

    Args:
        levels: No rain and then each threshold, in the fields' units.
    """

    levels: Tensor

    def __init__(self, levels: Tensor) -> None:
        super().__init__()
        self.dry, self.span = float(levels[0]), float(levels[-1] - levels[0])
        self.register_buffer("levels", self._scaled(levels[1:])[:, None, None], persistent=False)
        last = nn.Conv2d(WIDTH, len(levels) - 1, 1)
        self.layers = nn.Sequential(
            nn.Conv2d(1, WIDTH, 5, padding=2),
            nn.SiLU(),
            nn.Conv2d(WIDTH, WIDTH, 3, padding=3, dilation=3),
            nn.SiLU(),
            last,
        )
        for parameter in last.parameters():
            nn.init.zeros_(parameter)

    def _scaled(self, values: Tensor) -> Tensor:
        return 4 * (values - self.dry) / self.span

    def forward(self, fields: Tensor) -> Tensor:
        flat = self._scaled(fields).flatten(0, 1)[:, None]
        change = self.layers(flat.contiguous(memory_format=torch.channels_last)).float()
        odds = list((2 * (flat - self.levels) + 3 * change).unbind(dim=1))
        for index in range(1, len(odds)):
            odds[index] = odds[index - 1] - functional.relu(odds[index - 1] - odds[index])
        return torch.stack(odds, dim=1).unflatten(0, (-1, int(fields.shape[1])))
