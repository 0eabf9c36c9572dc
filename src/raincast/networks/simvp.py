"""SimVP with gated spatiotemporal attention (gSTA; Tan et al., 2022)."""

import torch
from torch import Tensor, nn

from raincast.errors import require_choice

LAYER_SCALE = 0.01  # with which each residual branch starts


def _depthwise(channels: int, kernel: int, dilation: int = 1) -> nn.Conv2d:
    padding = dilation * (kernel // 2)
    return nn.Conv2d(channels, channels, kernel, 1, padding, dilation, groups=channels)


def _spatial(inputs: int, width: int, norm: str, stride: int = 1, up: int = 1) -> nn.Sequential:
    """Return a convolution that shrinks each frame by `stride`, or enlarges it by `up`."""
    return nn.Sequential(
        nn.Conv2d(inputs, width * up**2, 3, stride, 1),
        nn.PixelShuffle(up) if up > 1 else nn.Identity(),
        nn.GroupNorm(2, width) if norm == "group" else nn.BatchNorm2d(width),
        nn.SiLU(),
    )


class GatedBlock(nn.Module):
    """Gated attention with a kernel of 23 cells in two cheap parts, and then a perceptron."""

    def __init__(self, channels: int, expansion: int) -> None:
        super().__init__()
        hidden = expansion * channels
        self.norm = nn.BatchNorm2d(channels)
        self.attention = nn.Sequential(
            nn.Conv2d(channels, channels, 1),
            nn.GELU(),
            _depthwise(channels, 5),
            _depthwise(channels, 7, dilation=3),
            nn.Conv2d(channels, 2 * channels, 1),
            nn.GLU(dim=1),
            nn.Conv2d(channels, channels, 1),
        )
        self.perceptron = nn.Sequential(
            nn.BatchNorm2d(channels),
            nn.Conv2d(channels, hidden, 1),
            _depthwise(hidden, 3),
            nn.GELU(),
            nn.Conv2d(hidden, channels, 1),
        )
        self.scales = nn.Parameter(torch.full((2, channels, 1, 1), LAYER_SCALE))

    def forward(self, features: Tensor) -> Tensor:
        normalised = self.norm(features)
        features = features + self.scales[0] * (self.attention(normalised) + normalised)
        return features + self.scales[1] * self.perceptron(features)


class SimVP(nn.Module):
    """An encoder and a decoder of single frames, around a translator of all frames' features.

    It maps (batch, time, y, x) to (batch, out_channels, y, x), with sides divisible by
    2 ** (spatial_depth // 2). The defaults are OpenSTL's size.

    Args:
        in_channels: Number of input frames.
        leads: Number of lead times. If that is not the number of inputs, each lead time takes its
            skip connection from the latest frame.
        out_channels: Number of output fields in all; by default one for each lead time.
        width: Number of channels of each frame's features.
        channels: Number of channels of the translator.
        spatial_depth: Number of convolutions in the encoder, and in the decoder.
        depth: Number of blocks in the translator.
        expansion: The factor by which their perceptrons widen the features.
        norm: "group" normalises each frame by its own statistics, as published. The forecast
            then depends on how much of the grid is dry, so training on crops needs "batch".
    """

    max_growth = 2.0  # the growth bound for model.max_growth=auto

    def __init__(
        self,
        *,
        in_channels: int = 10,
        leads: int = 10,
        out_channels: int | None = None,
        width: int = 64,
        channels: int = 512,
        spatial_depth: int = 4,
        depth: int = 8,
        expansion: int = 8,
        norm: str = "group",
    ) -> None:
        super().__init__()
        require_choice("model.network.norm", norm, ("group", "batch"))
        self.frames, self.leads, self.width = in_channels, leads, width
        strides = [1 + layer % 2 for layer in range(spatial_depth)]
        self.encoder = nn.ModuleList(
            _spatial(width if layer else 1, width, norm, stride)
            for layer, stride in enumerate(strides)
        )
        self.translator = nn.Sequential(
            GatedBlock(in_channels * width, expansion),
            nn.Conv2d(in_channels * width, channels, 1),
            *(GatedBlock(channels, expansion) for _ in range(depth - 1)),
            nn.Conv2d(channels, leads * width, 1),
        )
        self.decoder = nn.ModuleList(_spatial(width, width, norm, up=up) for up in strides[::-1])
        self.head = nn.Conv2d(width, (out_channels or leads) // leads, 1)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, frames: Tensor) -> Tensor:
        """Forecast all lead times from `frames`."""
        features = skip = self.encoder[0](_as_batch(frames, 1))
        for layer in self.encoder[1:]:
            features = layer(features)
        features = _as_batch(self.translator(_as_channels(features, frames)), self.width)
        for layer in self.decoder[:-1]:
            features = layer(features)
        if self.leads != self.frames:
            latest = _as_channels(skip, frames)[:, -self.width :]
            skip = _as_batch(latest.repeat(1, self.leads, 1, 1), self.width)
        return _as_channels(self.head(self.decoder[-1](features + skip)), frames)


def _as_batch(features: Tensor, width: int) -> Tensor:
    """Make each frame's `width` channels an item of the batch."""
    return features.reshape(-1, width, features.shape[2], features.shape[3])


def _as_channels(features: Tensor, frames: Tensor) -> Tensor:
    """Undo `_as_batch`, for the batch of `frames`."""
    return features.reshape(frames.shape[0], -1, features.shape[2], features.shape[3])
