"""The network of `Advected`, which learns growth, decay and uncertainty along the motion."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from raincast.networks.flow import MOTION_CELL, estimate_motion, rewind
from raincast.networks.precision import float32
from raincast.networks.warping import blur, distance_outside, enlarge, warp

PIVOT_RATE = 2.0  # mm/h; the distribution has one slope below it and another above
DRY_RATE = 0.06  # mm/h; lighter forecasts become 0
CARRIED_FEATURES = 8  # learned channels that are advected with the rain
STANDING_FEATURES = 2  # learned channels that stay in place
SCALES = 5  # blurs of the latest frame


class Scene(NamedTuple):
    """The encoded state at forecast time, which is computed once and then advected to each lead.

    Attributes:
        velocity: The motion in cells per step, on blocks of 4 x 4 cells.
        carried: The advected features, on blocks of 2 x 2 cells.
        standing: The static features, likewise.
        detail: What the latest frame holds beyond those blocks.
    """

    velocity: Tensor
    carried: Tensor
    standing: Tensor
    detail: Tensor


class RainDistribution(NamedTuple):
    """The distribution in each cell: log-odds of exceedance, piecewise linear in the log rate."""

    log_odds_at_pivot: Tensor
    light_slope: Tensor
    heavy_slope: Tensor

    def log_odds(self, thresholds: Tensor) -> Tensor:
        """Return the log-odds of reaching `thresholds` in mm/h, as (batch, thresholds, y, x)."""
        level = torch.log(thresholds / PIVOT_RATE)[:, None, None]
        light = torch.addcmul(self.log_odds_at_pivot, self.light_slope, -level.clamp(max=0))
        return torch.addcmul(light, self.heavy_slope, -level.clamp(min=0))

    def log_rate(self, log_odds: float) -> Tensor:
        """Return the log of the rate in mm/h that is exceeded with the given `log_odds`."""
        excess = self.log_odds_at_pivot - log_odds
        slope = torch.where(excess > 0, self.heavy_slope, self.light_slope)
        return excess / slope + torch.log(torch.tensor(PIVOT_RATE))


def _convolutions(inputs: int, outputs: int, *, dilation: int = 1) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, 3, padding=1),
        nn.SiLU(),
        nn.Conv2d(outputs, outputs, 3, padding=dilation, dilation=dilation),
        nn.SiLU(),
    )


def _scales(image: Tensor, covered: Tensor) -> Tensor:
    """Blur a half-size image over about 2 to 30 cells, reaching into cells with no coverage."""
    level = torch.cat([image * covered, covered], dim=1)
    blurred = []
    for factor, sigma in ((1, 1.0), (1, 2.0), (2, 2.0), (4, 2.0), (8, 2.0)):
        smooth = blur(functional.avg_pool2d(level, factor), sigma)
        blurred.append(enlarge(smooth[:, :1] / (smooth[:, 1:] + 1e-2), factor))
    return torch.cat(blurred, dim=1)


class AdvectedNet(nn.Module):
    """A U-Net on Lagrangian-aligned past frames, and a head that predicts each lead time.

    Rates are in mm/h, on a grid whose sides are multiples of 16.

    Args:
        in_channels: Number of input frames.
        width: Number of channels at the finest level.
        dropout: The fraction of channels that training drops.
    """

    def __init__(self, *, in_channels: int, width: int = 16, dropout: float = 0.1) -> None:
        super().__init__()
        wide = 2 * width
        self.encoder = nn.ModuleList(
            [
                _convolutions(in_channels + 7, width),
                _convolutions(width, wide),
                _convolutions(wide, wide),
                _convolutions(wide, wide, dilation=2),
            ]
        )
        self.dropout = nn.Dropout2d(dropout)
        self.decoder = nn.ModuleList([_convolutions(wide, wide), _convolutions(wide, width)])
        self.features = nn.Conv2d(width, CARRIED_FEATURES + STANDING_FEATURES, 3, padding=1)
        self.steering = nn.Conv2d(wide, 3, 1)
        self.mix = nn.Conv2d(CARRIED_FEATURES + STANDING_FEATURES + SCALES + 3, 24, 1)
        self.lead = nn.Sequential(nn.Linear(2, 32), nn.SiLU(), nn.Linear(32, 2 * 24))
        self.head = nn.Sequential(nn.SiLU(), nn.Conv2d(24, 24, 1), nn.SiLU(), nn.Conv2d(24, 4, 1))
        for module in [*self.encoder.modules(), *self.decoder.modules()]:
            if isinstance(module, nn.Conv2d):
                nn.init.kaiming_normal_(module.weight)
        for parameter in self.steering.parameters():
            nn.init.zeros_(parameter)

    def forward(self, rate: Tensor, covered: Tensor) -> Scene:
        """Encode `rate` (batch, time, y, x), which is 0 where `covered` is 0."""
        with torch.no_grad(), float32(rate.device):
            area_motion, cell_motion = estimate_motion(torch.log1p(rate / 0.3), covered)
            image = torch.log1p(rate / DRY_RATE) / 3
            half, coverage = functional.avg_pool2d(image, 2), functional.avg_pool2d(covered, 2)
            aligned = rewind(torch.stack([half, coverage], dim=2), enlarge(cell_motion, 2) / 2)
            past, past_coverage = aligned[:, :, 0], aligned[:, :, 1]
            now = half[:, -1:]
            speeds = (
                torch.stack([cell_motion / 4, area_motion - cell_motion], dim=1)
                .square()
                .sum(dim=2)
                .sqrt()
            )
            detail = image[:, -1:] - enlarge(now, 2)
            # The factors bring each input to a range of about 1.
            inputs = [
                2 * (past[:, :-1] - now) * past_coverage[:, :-1],
                now,
                functional.avg_pool2d(rate[:, -1:].clamp(max=200), 2).sqrt() / 3,
                4 * functional.avg_pool2d(detail.abs(), 2),
                half.mean(dim=1, keepdim=True) - now,
                1 - past_coverage.mean(dim=1, keepdim=True),
                1 - coverage[:, -1:],
                enlarge(speeds.clamp(max=3), 2),
            ]
            fixed = [_scales(now, coverage[:, -1:]), now, coverage[:, -1:]]
        features, steering = self._unet(torch.cat(inputs, dim=1))
        # Untrained, the motion lies 30% of the way from that of the cells to that of the areas.
        velocity = (
            cell_motion + (0.3 + steering[:, :1]) * (area_motion - cell_motion) + steering[:, 1:]
        )
        carried = torch.cat([*fixed, features[:, STANDING_FEATURES:]], dim=1)
        return Scene(velocity, carried, features[:, :STANDING_FEATURES], detail)

    def _unet(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        levels = [self.encoder[0](inputs.contiguous(memory_format=torch.channels_last))]
        for block in list(self.encoder)[1:]:
            levels.append(block(functional.avg_pool2d(levels[-1], 2)))
        coarse = self.decoder[0](self.dropout(levels[2] + enlarge(levels[3], 2)))
        medium = self.decoder[1](self.dropout(levels[1] + enlarge(coarse, 2)))
        steering = enlarge(blur(self.steering(coarse), 1.0), 2)
        return self.features(levels[0] + enlarge(medium, 2)), steering

    def displacement(self, scene: Scene, lead: Tensor) -> Tensor:
        """Return how far the rain that arrives at each block has come, in cells."""
        lead = lead[:, None, None, None]
        moved = lead * scene.velocity
        for fraction in (0.5, 0.75):
            source = fraction * moved.detach() / MOTION_CELL
            moved = lead * warp(scene.velocity, source, outside="border")
        return moved

    def distribution(self, scene: Scene, displacement: Tensor, lead: Tensor) -> RainDistribution:
        """Predict the rain after `displacement`, with the uncertainty of `lead` (batch,) steps."""
        half = enlarge(displacement, 2) / 2
        carried = warp(scene.carried, half, outside="border")
        inflow = distance_outside(half.detach()) / 8
        inputs = torch.cat([carried, scene.standing, inflow], dim=1)
        gain, shift = self.lead(torch.stack([lead / 6 - 1, lead.log() - 1.5], dim=1)).chunk(2, 1)
        hidden = self.mix(inputs.contiguous(memory_format=torch.channels_last))
        hidden = torch.addcmul(shift[..., None, None], hidden, 1 + gain[..., None, None])
        growth, light, heavy, sharpness = self.head(hidden).float().split(1, dim=1)
        light, heavy = 0.3 + functional.softplus(light + 1), 0.5 + functional.softplus(heavy + 1)
        log_odds = light * (3 * (carried[:, 1:2] + growth) - 3.5)
        full = enlarge(torch.cat([log_odds, light, heavy, 3 * light * sharpness], dim=1), 2)
        detail = warp(scene.detail, enlarge(displacement, MOTION_CELL))
        return RainDistribution(full[:, :1] + full[:, 3:] * detail, full[:, 1:2], full[:, 2:3])
