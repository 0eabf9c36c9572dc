"""Ensemble members from a distribution in each cell: noise that moves with the rain is read
through it, so each cell keeps its probabilities while neighbours and leads hang together."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from raincast.networks.evolving import BENDS, WET_RATE

# The noise's settings are given at these wavelengths, and interpolated between them.
WAVELENGTHS_KM = (1, 2, 4, 8, 16, 32, 64, 128, 256)
# Longer waves are too few in a frame to be measured.
MEASURED = 6
LIGHTEST, HEAVIEST = 0.08, 400.0
# The noise is periodic; this keeps opposite edges apart.
MARGIN = 32
# Cells whose log-odds of rain are lower stay dry in every member.
HOPELESS = -7.0


class Distribution(NamedTuple):
    """One lead of one sequence on its own grid, as (channels, y, x).

    `displacement` is how far the rain has come, right and down in cells. The log-odds of reaching
    a rate fall from `log_odds` at 1 mm/h by three `slopes` in log rate.
    """

    lead_min: float
    displacement: Tensor
    log_odds: Tensor
    slopes: Tensor


class Texture(NamedTuple):
    """What calibration fits. The first two have a value for each of `WAVELENGTHS_KM`.

    The noise's log power is `power`, plus `following` times the newest frame's departure from a
    usual spectrum, plus `tilt` times log wavelength times log lead. Each wave forgets its past
    within exp(`lifetime`) minutes. Rates level off at exp(`ceiling`) times the newest frame's peak.
    """

    power: Tensor
    lifetime: Tensor
    following: Tensor
    tilt: Tensor
    ceiling: Tensor

    @classmethod
    def of(cls, fitted: dict[str, list[float] | float] | None) -> "Texture":
        if fitted:
            return cls(**{name: torch.tensor(value) for name, value in fitted.items()})
        lengths = torch.tensor(WAVELENGTHS_KM, dtype=torch.float32)
        power = -(lengths / 32).log().relu()
        return cls(power, (3 * lengths**0.9).log(), *torch.tensor([0.7, 0.0, 0.5]))

    def plain(self) -> dict[str, list[float] | float]:
        return {
            k: v.detach().double().round(decimals=2).tolist() for k, v in self._asdict().items()
        }


class Waves:
    """The Fourier modes of a grid, and the power that its `newest` frame (y, x) has in them."""

    def __init__(self, newest: Tensor, sides_km: tuple[float, float]) -> None:
        self.shape = tuple(next_fast_len(side + MARGIN, real=True) for side in newest.shape)
        down = torch.fft.fftfreq(self.shape[0], sides_km[0], device=newest.device)
        across = torch.fft.rfftfreq(self.shape[1], sides_km[1], device=newest.device)
        octave = -torch.hypot(down[:, None], across).log2()
        self.octave = octave.clamp(0, len(WAVELENGTHS_KM) - 1)
        rain = newest.nan_to_num()
        # The mean of the heaviest cells, since a single one may be clutter.
        self.peak = rain.flatten().topk(min(10, rain.numel())).values.mean().clamp(min=5)
        power = torch.fft.rfft2(torch.log1p(rain / 0.1), self.shape).abs().square()
        band = self.octave.round().long().flatten()
        counts = torch.bincount(band, minlength=MEASURED)[:MEASURED]
        means = torch.bincount(band, power.flatten(), MEASURED)[:MEASURED] / counts
        octaves = torch.arange(len(WAVELENGTHS_KM), device=newest.device) - (MEASURED - 1)
        self.usual = math.log(2) * (2 * octaves + octaves.clamp(max=0))
        departure = (means / means[-1]).log() - self.usual[:MEASURED]
        for finer in reversed(range(MEASURED - 1)):  # bands that the cells cannot resolve
            departure[finer] = departure[finer].where(counts[finer] > 0, departure[finer + 1])
        self.departure = torch.zeros_like(self.usual)
        self.departure[:MEASURED] = departure.nan_to_num(0, 0, 0).clamp(-4, 4)

    def spread(self, values: Tensor) -> Tensor:
        """A value for each of `WAVELENGTHS_KM` -> one for each mode."""
        below = self.octave.floor().clamp(max=len(values) - 2)
        values = values.to(below.device)
        return torch.lerp(values[below.long()], values[below.long() + 1], self.octave - below)


def members_of(
    distributions: Iterator[Distribution],
    waves: Waves,
    texture: Texture,
    count: int,
    *,
    balanced: bool = True,
) -> Iterator[Tensor]:
    """(count, y, x) in mm/h for each lead, from torch's random numbers.

    If `balanced`, the members' noise adds up to 0, so that few of them cover the distribution.
    """
    device = waves.octave.device
    power, following, tilt = (x.to(device) for x in (texture.power, *texture[2:4]))
    power = power + waves.usual + following * waves.departure
    lifetime, octaves = waves.spread(texture.lifetime).exp(), waves.octave - MEASURED / 2
    power = waves.spread(power)
    state, before = torch.zeros(()), 0.0
    for rain in distributions:
        # It starts at 0, so fine waves, which forget first, make up most of the early noise.
        memory, before = ((before - rain.lead_min) / lifetime).exp(), rain.lead_min
        fresh = torch.randn(count, *memory.shape, dtype=torch.complex64, device=device)
        state = memory * state + (1 - memory.square()).sqrt() * fresh
        amplitude = (0.5 * (power + tilt * octaves * math.log(rain.lead_min / 30))).exp()
        variance = amplitude.square() * -torch.expm1(-2 * rain.lead_min / lifetime)
        amplitude = amplitude / _total(variance, waves.shape[1]).sqrt()
        noise = torch.fft.irfft2(state * amplitude, waves.shape, norm="forward")
        yield _read(rain, noise, waves.peak * texture.ceiling.to(device).exp(), balanced)


def _total(variance: Tensor, columns: int) -> Tensor:
    """Of the real field. Columns with no mirror image keep only their real half."""
    lone = variance[:, 0].sum() + (variance[:, -1].sum() if columns % 2 == 0 else 0)
    return 2 * variance.sum() - 1.5 * lone


def _read(rain: Distribution, noise: Tensor, ceiling: Tensor, balanced: bool) -> Tensor:
    possible = rain.log_odds[0] - rain.slopes[0] * math.log(WET_RATE) > HOPELESS
    row, column = possible.nonzero().unbind(1)
    right, down = rain.displacement[:, row, column].round().long()
    # From the nearest cell, since interpolation would smooth the texture away.
    source = (row - down) % noise.shape[1] * noise.shape[2] + (column - right) % noise.shape[2]
    normal, count = noise.flatten(1).index_select(1, source), len(noise)
    if balanced and count > 1:
        normal = (normal - normal.mean(dim=0)) * math.sqrt(count / (count - 1))
    # The logistic value of the same quantile (Page, 1977).
    margin = rain.log_odds[0, row, column] + normal * (1.5976 + 0.070566 * normal.square())
    light, middle, heavy = rain.slopes[:, row, column]
    beyond = (margin - middle * math.log(BENDS[1] / BENDS[0])).relu()
    level = margin.clamp(max=0) / light + (margin.relu() - beyond) / middle + beyond / heavy
    rate = level.clamp(max=10).exp()
    rate = (rate * (1 + (rate / ceiling).square()).rsqrt()).clamp(max=HEAVIEST)
    fields = rate.new_zeros(count, *possible.shape)
    fields[:, row, column] = rate * (rate >= LIGHTEST)
    return fields
