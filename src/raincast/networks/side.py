"""Mix auxiliary predictors or noise into the inputs or features of any network."""

import torch
from torch import Tensor, nn
from torch.nn import functional

WIDTH = 16


class SideInput(nn.Module):
    """Adds a learned correction to `channels` fields, from them and from `extras` more.

    If `silent`, it starts by adding nothing, so that trained weights carry on as they were.
    """

    def __init__(self, channels: int, extras: int, *, silent: bool = True) -> None:
        super().__init__()
        self.hidden = nn.Conv2d(channels + extras, WIDTH, 3, padding=1)
        self.change = nn.Conv2d(WIDTH, channels, 1)
        for parameter in self.change.parameters() if silent else ():
            nn.init.zeros_(parameter)

    def forward(self, fields: Tensor, extras: Tensor) -> Tensor:
        """Correct `fields`. Finer `extras` are first averaged to their grid."""
        if (factor := int(extras.shape[-1]) // int(fields.shape[-1])) > 1:
            extras = functional.avg_pool2d(extras, factor)
        return fields + self.change(
            functional.silu(self.hidden(torch.cat([fields, extras], dim=1)))
        )


def noise_like(fields: Tensor, count: int) -> Tensor:
    """Draw `count` random fields, each four times as coarse as the one before, up to 64 cells."""
    rows, columns = fields.shape[-2:]
    noise = []
    for factor in (4 ** (number % 4) for number in range(count)):
        coarse = torch.randn(
            len(fields), 1, rows // factor + 2, columns // factor + 2, device=fields.device
        )
        fine = functional.interpolate(coarse, scale_factor=float(factor), mode="bilinear")
        noise.append(fine[..., :rows, :columns])
    return torch.cat(noise, dim=1)
