"""Transforms between mm/h and the units in which a network works."""

import math

import torch
from torch import Tensor, nn

from raincast.errors import ConfigError
from raincast.radar.units import MAX_RATE


class Transform(nn.Module):
    """The identity, and the base of the other transforms."""

    def encode(self, rate: Tensor) -> Tensor:
        """Convert a `rate` in mm/h to the network's units."""
        return rate

    def decode(self, values: Tensor) -> Tensor:
        """Convert the network's `values` to mm/h, which are always finite and not negative."""
        return values.clamp(0, MAX_RATE)


class LogDepth(Transform):
    """RainNet's transform: ln(mm per 5 min + `offset`), shifted to 0 when dry if `dry_is_zero`."""

    def __init__(self, *, offset: float = 0.01, dry_is_zero: bool = False) -> None:
        super().__init__()
        self.offset, self.shift = offset, math.log(offset) if dry_is_zero else 0.0

    def encode(self, rate: Tensor) -> Tensor:
        return torch.log(rate / 12 + self.offset) - self.shift

    def decode(self, values: Tensor) -> Tensor:
        depth = (values + self.shift).clamp(max=math.log(MAX_RATE)).exp() - self.offset
        return super().decode(depth * 12)


class ScaledReflectivity(Transform):
    """TrajGRU's transform: `low` to `high` dBZ as 0 to 1, with Z = a R^b."""

    def __init__(
        self, *, low: float = -32, high: float = 50, a: float = 200, b: float = 1.6
    ) -> None:
        super().__init__()
        if high <= low:
            raise ConfigError("model.transform.high must be above model.transform.low.")
        self.low, self.span, self.offset, self.b = low, high - low, 10 * math.log10(a), b

    def encode(self, rate: Tensor) -> Tensor:
        dbz = self.offset + 10 * self.b * torch.log10(rate.clamp(min=1e-12))
        return ((dbz - self.low) / self.span).clamp(0, 1)

    def decode(self, values: Tensor) -> Tensor:
        dbz = values.clamp(0, 1.5) * self.span + self.low
        return super().decode(10 ** ((dbz - self.offset) / (10 * self.b)) * (values > 0))
