"""Draw the ensemble members of `pretrained` from its distribution in each grid cell.

1. Generate spatially correlated Gaussian noise, in which small features change faster than large
   ones.
2. Advect the noise with the predicted motion.
3. Turn the noise in each grid cell into a rain rate, with that cell's inverse distribution
   function.

So each cell keeps its probabilities, while neighbouring cells and lead times are correlated.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional

from raincast.networks.deterministic import MAX_FORECAST_RATE
from raincast.networks.evolving import BENDS, LOWEST_THRESHOLD

# The noise's settings are given at these wavelengths, and interpolated between them.
WAVELENGTHS_KM = (1, 2, 4, 8, 16, 32, 64, 128, 256)
# Longer modes are too few in a frame to be measured.
MEASURED_OCTAVES = 6
MIN_MEMBER_RATE = 0.08  # mm/h; lighter rain becomes 0
# The noise is periodic; this keeps opposite edges apart.
MARGIN = 32
# Cells whose log-odds of rain are lower stay dry in every member.
MIN_RAIN_LOGIT = -7.0


class LeadDistribution(NamedTuple):
    """The distribution at one lead time of one sequence. Each field is (channels, y, x).

    Attributes:
        lead_min: The lead time.
        displacement: How far the rain has come, right and down in cells.
        log_odds: The log-odds of reaching 1 mm/h.
        slopes: How fast the log-odds fall with the log rate, below, between and above the `BENDS`.
    """

    lead_min: float
    displacement: Tensor
    log_odds: Tensor
    slopes: Tensor


class NoiseParameters(NamedTuple):
    """The parameters of the noise, which calibration fits. Checkpoints store them as "texture".

    Attributes:
        power: The log power at each of `WAVELENGTHS_KM`, relative to a typical spectrum of rain.
        lifetime: The log of the decorrelation time in minutes, at each of `WAVELENGTHS_KM`.
        following: How far the spectrum follows the latest frame's departure from the typical one.
        tilt: How the spectrum shifts to long waves as the lead time grows.
        ceiling: The log of the factor above the latest frame's peak at which rates level off.
    """

    power: Tensor
    lifetime: Tensor
    following: Tensor
    tilt: Tensor
    ceiling: Tensor

    @classmethod
    def of(cls, fitted: dict[str, list[float] | float] | None) -> "NoiseParameters":
        """Restore what `plain` gave, or with None return the guessed starting values."""
        if fitted:
            return cls(**{name: torch.tensor(value) for name, value in fitted.items()})
        lengths = torch.tensor(WAVELENGTHS_KM, dtype=torch.float32)
        power = -(lengths / 32).log().relu()
        return cls(power, (3 * lengths**0.9).log(), *torch.tensor([0.7, 0.0, 0.5]))

    def plain(self) -> dict[str, list[float] | float]:
        """Return the parameters as plain numbers, for a checkpoint."""
        return {
            k: v.detach().double().round(decimals=2).tolist() for k, v in self._asdict().items()
        }


class FourierModes:
    """The Fourier modes of a grid, and the spectrum that its `newest` frame (y, x) has in them."""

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
        counts = torch.bincount(band, minlength=MEASURED_OCTAVES)[:MEASURED_OCTAVES]
        means = torch.bincount(band, power.flatten(), MEASURED_OCTAVES)[:MEASURED_OCTAVES] / counts
        octaves = torch.arange(len(WAVELENGTHS_KM), device=newest.device) - (MEASURED_OCTAVES - 1)
        self.usual = math.log(2) * (2 * octaves + octaves.clamp(max=0))
        departure = (means / means[-1]).log() - self.usual[:MEASURED_OCTAVES]
        for finer in reversed(range(MEASURED_OCTAVES - 1)):  # bands that the cells cannot resolve
            departure[finer] = departure[finer].where(counts[finer] > 0, departure[finer + 1])
        self.departure = torch.zeros_like(self.usual)
        self.departure[:MEASURED_OCTAVES] = departure.nan_to_num(0, 0, 0).clamp(-4, 4)

    def spread(self, values: Tensor) -> Tensor:
        """Interpolate a value for each of `WAVELENGTHS_KM` to one for each mode."""
        below = self.octave.floor().clamp(max=len(values) - 2)
        values = values.to(below.device)
        return torch.lerp(values[below.long()], values[below.long() + 1], self.octave - below)


def draw_members(
    distributions: Iterator[LeadDistribution],
    modes: FourierModes,
    noise: NoiseParameters,
    count: int,
    *,
    centred: bool = True,
) -> Iterator[Tensor]:
    """Yield `count` members in mm/h as (count, y, x) for each lead time.

    It uses torch's random numbers. If `centred`, the members' noise adds up to 0, which helps a
    small ensemble to cover the distribution, but makes the members dependent.
    """
    device = modes.octave.device
    power, following, tilt = (x.to(device) for x in (noise.power, *noise[2:4]))
    power = power + modes.usual + following * modes.departure
    lifetime, octaves = modes.spread(noise.lifetime).exp(), modes.octave - MEASURED_OCTAVES / 2
    power = modes.spread(power)
    ceiling = modes.peak * noise.ceiling.to(device).exp()
    # Member by member, since fields that fit the processor's cache are far quicker.
    states, before = [torch.zeros((), device=device)] * count, 0.0
    for rain in distributions:
        # It starts at 0, so fine modes, which forget first, make up most of the early noise.
        memory, before = ((before - rain.lead_min) / lifetime).exp(), rain.lead_min
        kept, renewed = (_paired(x) for x in (memory, ((1 - memory.square()) / 2).sqrt()))
        for number, state in enumerate(states):
            states[number] = torch.addcmul(kept * state, renewed, torch.randn_like(kept))
        amplitude = (0.5 * (power + tilt * octaves * math.log(rain.lead_min / 30))).exp()
        variance = amplitude.square() * -torch.expm1(-2 * rain.lead_min / lifetime)
        amplitude = _paired(amplitude / _total(variance, modes.shape[1]).sqrt())
        offset = torch.zeros_like(amplitude)
        if centred and count > 1:
            amplitude = amplitude * math.sqrt(count / (count - 1))
            offset = -amplitude * sum(states) / count
        inverse_cdf = _InverseCdf(rain, modes.shape, ceiling)
        fields = offset.new_zeros(count, *rain.log_odds.shape[1:])
        for number, state in enumerate(states):
            spectrum = torch.view_as_complex(torch.addcmul(offset, amplitude, state))
            rates = inverse_cdf.rates(torch.fft.irfft2(spectrum, modes.shape, norm="forward"))
            fields[number].view(-1)[inverse_cdf.cells] = rates
        yield fields


def _paired(values: Tensor) -> Tensor:
    """Repeat `values` for the real and the imaginary part."""
    return torch.stack([values, values], dim=-1)


def _total(variance: Tensor, columns: int) -> Tensor:
    """Sum the variance of a real field over its modes, half of which `rfft2` leaves out."""
    lone = variance[:, 0].sum() + (variance[:, -1].sum() if columns % 2 == 0 else 0)
    return 2 * variance.sum() - 1.5 * lone


class _InverseCdf:
    """Turns Gaussian noise into the rain rates of the `cells` in which rain is possible."""

    def __init__(self, rain: LeadDistribution, shape: tuple[int, ...], ceiling: Tensor) -> None:
        possible = rain.log_odds[0] - rain.slopes[0] * math.log(LOWEST_THRESHOLD) > MIN_RAIN_LOGIT
        row, column = possible.nonzero().unbind(1)
        self.cells, self.ceiling = row * possible.shape[1] + column, ceiling
        right, down, self.log_odds, *slopes = torch.cat(rain[1:]).flatten(1)[:, self.cells]
        # From the nearest cell, since interpolation would smooth the fine noise away.
        row, column = row - down.round().long(), column - right.round().long()
        self.source = row % shape[0] * shape[1] + column % shape[1]
        self.bend = slopes[1] * math.log(BENDS[1] / BENDS[0])
        light, middle, heavy = (1 / slope for slope in slopes)
        self.gains = (light, middle - light, heavy - middle)

    def rates(self, noise: Tensor) -> Tensor:
        normal = noise.take(self.source)
        # The logistic value of the same quantile (Page, 1977).
        margin = torch.addcmul(self.log_odds, normal, 1.5976 + 0.070566 * normal.square())
        level = torch.addcmul(self.gains[0] * margin, self.gains[1], margin.relu())
        level = torch.addcmul(level, self.gains[2], (margin - self.bend).relu())
        rate = level.clamp(-10, 10).exp()
        rate = (rate * (1 + (rate / self.ceiling).square()).rsqrt()).clamp(max=MAX_FORECAST_RATE)
        return functional.threshold(rate, MIN_MEMBER_RATE, 0)
