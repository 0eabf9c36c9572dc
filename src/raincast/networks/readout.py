"""From a forecast field to the odds of reaching thresholds."""

import torch
from torch import Tensor, nn
from torch.nn import functional

WIDTH = 8


class Readout(nn.Module):
    """(batch, leads, y, x) -> log-odds (batch, leads, thresholds, y, x) that fall with threshold.

    `levels` are no rain and then the thresholds, in the fields' units. It starts out as "a
    threshold is as likely as not where the field reaches it", so a trained network keeps its
    skill. How smooth a field is tells it how uncertain the lead is.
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
