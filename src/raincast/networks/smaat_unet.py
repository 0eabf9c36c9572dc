"""SmaAt-UNet (Trebing et al., 2021): a U-Net with separable convolutions and attention."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional


def _separable(inputs: int, outputs: int, kernels: int) -> list[nn.Module]:
    return [
        nn.Conv2d(inputs, inputs * kernels, 3, padding=1, groups=inputs),
        nn.Conv2d(inputs * kernels, outputs, 1),
        nn.BatchNorm2d(outputs),
        nn.ReLU(),
    ]


def _block(inputs: int, middle: int, outputs: int, kernels: int) -> nn.Sequential:
    return nn.Sequential(
        *_separable(inputs, middle, kernels), *_separable(middle, outputs, kernels)
    )


class Attention(nn.Module):
    """The convolutional block attention module (Woo et al., 2018): of channels, then of places."""

    def __init__(self, channels: int, reduction: int) -> None:
        super().__init__()
        hidden = max(channels // reduction, 1)
        self.of_channels = nn.Sequential(
            nn.Conv2d(channels, hidden, 1), nn.ReLU(), nn.Conv2d(hidden, channels, 1)
        )
        self.of_places = nn.Sequential(nn.Conv2d(2, 1, 7, padding=3, bias=False), nn.BatchNorm2d(1))

    def forward(self, features: Tensor) -> Tensor:
        mean, peak = features.mean((2, 3), keepdim=True), features.amax((2, 3), keepdim=True)
        features = features * (self.of_channels(mean) + self.of_channels(peak)).sigmoid()
        mean, peak = features.mean(1, keepdim=True), features.amax(1, keepdim=True)
        return features * self.of_places(torch.cat([mean, peak], dim=1)).sigmoid()


class SmaAtUNet(nn.Module):
    """A U-Net of five levels, with attention on each skip connection.

    It maps (batch, in_channels, y, x) to (batch, out_channels, y, x), with sides divisible by 16.
    The defaults are the paper's size.

    Args:
        in_channels: Number of input frames.
        out_channels: Number of output fields.
        width: Number of channels at the finest level.
        kernels: Number of depthwise kernels for each channel.
        reduction: The factor by which the attention of channels narrows them.
        align_corners: Upsample as the authors do. A crop then differs from the same part of a grid.
    """

    max_growth = 2.0  # the growth bound for model.max_growth=auto

    def __init__(
        self,
        *,
        in_channels: int = 12,
        out_channels: int = 1,
        width: int = 64,
        kernels: int = 2,
        reduction: int = 16,
        align_corners: bool = False,
    ) -> None:
        super().__init__()
        self.align_corners = align_corners
        levels = [width * factor for factor in (1, 2, 4, 8, 8)]
        self.encoder = nn.ModuleList(
            _block(inputs, outputs, outputs, kernels)
            for inputs, outputs in pairwise([in_channels, *levels])
        )
        self.attention = nn.ModuleList(Attention(channels, reduction) for channels in levels)
        self.decoder = nn.ModuleList(
            _block(2 * channels, channels, max(channels // 2, width), kernels)
            for channels in levels[-2::-1]
        )
        self.head = nn.Conv2d(width, out_channels, 1)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, frames: Tensor) -> Tensor:
        """Forecast all output fields from `frames`."""
        features, skips = frames, []
        for level, (block, attention) in enumerate(zip(self.encoder, self.attention, strict=True)):
            features = block(functional.max_pool2d(features, 2) if level else features)
            skips.append(attention(features))
        features = skips.pop()
        for block in self.decoder:
            enlarged = functional.interpolate(
                features, scale_factor=2.0, mode="bilinear", align_corners=self.align_corners
            )
            features = block(torch.cat([skips.pop(), enlarged], dim=1))
        return self.head(features)
