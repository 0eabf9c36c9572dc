"""A small U-Net that estimates a clean field from a noisy one, for `residual_diffusion`."""

import torch
from torch import Tensor, nn
from torch.nn import functional

PATCH = 2  # the finest level works on squares of so many cells a side


class ConditionedBlock(nn.Module):
    """Two convolutions, between which the `conditions` scale and shift each channel."""

    def __init__(self, inputs: int, outputs: int, conditions: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(inputs, outputs, 3, padding=1)
        self.second = nn.Conv2d(outputs, outputs, 3, padding=1)
        self.modulation = nn.Linear(conditions, 2 * outputs)

    def forward(self, features: Tensor, conditions: Tensor) -> Tensor:
        gain, shift = self.modulation(conditions)[..., None, None].chunk(2, dim=1)
        features = self.first(features) * (1 + gain) + shift
        return features + self.second(functional.silu(features))


class Denoiser(nn.Module):
    """Maps fields (batch, in_channels, y, x) and numbers (batch, conditions) to one field.

    The sides must be divisible by 2 ** depth.

    Args:
        in_channels: Number of input fields.
        conditions: Number of numbers, such as the noise level and the lead time.
        width: Number of channels at each level.
        depth: Number of levels.
    """

    def __init__(
        self, *, in_channels: int, conditions: int, width: int = 24, depth: int = 4
    ) -> None:
        super().__init__()
        self.embedding = nn.Sequential(nn.Linear(conditions, width), nn.SiLU())
        inputs = [in_channels * PATCH**2, *[width] * (depth - 1)]
        self.encoder = nn.ModuleList(ConditionedBlock(count, width, width) for count in inputs)
        self.decoder = nn.ModuleList(ConditionedBlock(width, width, width) for _ in inputs[1:])
        self.head = nn.Conv2d(width, PATCH**2, 1)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, fields: Tensor, conditions: Tensor) -> Tensor:
        conditions = self.embedding(conditions)
        features, skips = functional.pixel_unshuffle(fields, PATCH), []
        for level, block in enumerate(self.encoder):
            features = block(functional.avg_pool2d(features, 2) if level else features, conditions)
            skips.append(features)
        for block, skip in zip(self.decoder, skips[-2::-1], strict=True):
            enlarged = functional.interpolate(features, scale_factor=2.0, mode="bilinear")
            features = block(skip + enlarged, conditions)
        return functional.pixel_shuffle(self.head(functional.silu(features)), PATCH)
