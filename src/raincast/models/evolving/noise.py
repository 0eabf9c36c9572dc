"""The Gaussian noise that makes the ensemble members of `pretrained` differ.

It is correlated in space and time, and small features change faster than large ones. To be cheap on
any grid, it is the sum of two parts:

- The long waves lie on blocks of 4 x 4 cells, in one field for each member.
- The short waves lie in one periodic field, which each member reads at its own offset.
"""

import math
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional

from raincast.models.evolving.texture import MEASURED_OCTAVES, Texture
from raincast.networks.warping import sample

# The noise parameters are given at these wavelengths, and interpolated in narrower bands.
WAVELENGTHS_KM = (1, 2, 4, 8, 16, 32, 64, 128, 256)
BANDS_PER_OCTAVE = 8
BLOCK = 4  # cells
# Between these wavelengths in cells, the short waves hand over to the long ones.
HANDOVER = (12, 24)
MARGIN = 32  # cells; the long waves are periodic, and this keeps opposite edges apart
SHORT_PERIODS = (128, 512)  # the least and the most, in cells
# Smoothing takes power from each octave below this one, which is that of 64 km.
SMOOTHED_OCTAVES = 6


class NoiseParameters(NamedTuple):
    """The parameters of the noise, which calibration fits. Checkpoints store them as "texture".

    Attributes:
        power: The log power at each of `WAVELENGTHS_KM`, relative to a typical spectrum of rain.
        lifetime: The log of the decorrelation time in minutes, at each of `WAVELENGTHS_KM`.
        following: How far the spectrum follows the latest frame's departure from the typical one.
        tilt: How the spectrum shifts to long waves as the lead time grows.
        ceiling: The log of the factor above the latest frame's peak at which rates level off.
        elongation: How far the noise is stretched along the latest frame's bands, from 0 to 1.
        stratification: How far the members in each cell are moved to evenly spaced quantiles, from
            0 to 1. At 1 they would have flat plateaus.
        roughness: The members' roughness as a multiple of the latest frame's, or 0 to leave it to
            the spectrum.
        motion_smoothing_km: The noise moves with the motion averaged over about this distance. The
            shear in the unsmoothed motion would draw it out into streaks.
        persistent_fraction: The fraction of the members in which the latest frame's storms go on.
    """

    power: Tensor
    lifetime: Tensor
    following: Tensor
    tilt: Tensor
    ceiling: Tensor
    elongation: Tensor = torch.tensor(0.0)
    stratification: Tensor = torch.tensor(0.0)
    roughness: Tensor = torch.tensor(0.0)
    motion_smoothing_km: Tensor = torch.tensor(0.0)
    persistent_fraction: Tensor = torch.tensor(0.0)

    @classmethod
    def of(cls, fitted: dict[str, list[float] | float] | None) -> "NoiseParameters":
        """Restore what `plain` gave, or with None return the guessed starting values."""
        if fitted:
            return cls(**{name: torch.tensor(value) for name, value in fitted.items()})
        lengths = torch.tensor(WAVELENGTHS_KM, dtype=torch.float32)
        power = -(lengths / 32).log().relu()
        numbers = {"following": 0.7, "tilt": 0.0, "ceiling": 0.5, "elongation": 1.0}
        numbers |= {"stratification": 0.7, "roughness": 1.0}
        lifetime = (3 * lengths**0.9).log()
        return cls(power, lifetime, **{name: torch.tensor(x) for name, x in numbers.items()})

    def plain(self) -> dict[str, list[float] | float]:
        """Return the parameters as plain numbers, for a checkpoint."""
        return {
            k: v.detach().double().round(decimals=2).tolist() for k, v in self._asdict().items()
        }


class Noise:
    """The noise of `count` members on a grid of `shape`. It uses torch's random numbers.

    For each lead time, call `advance`, then `synthesise`, and then read it with `at`.
    """

    def __init__(
        self, shape: tuple[int, ...], texture: Texture, parameters: NoiseParameters, count: int
    ) -> None:
        device, last = texture.departure.device, len(WAVELENGTHS_KM) - 1
        self.parameters = parameters = NoiseParameters(*(x.to(device) for x in parameters))
        self.octaves = torch.linspace(0, last, last * BANDS_PER_OCTAVE + 1, device=device)
        departure = functional.pad(texture.departure, (0, last + 1 - MEASURED_OCTAVES))
        usual = Texture.usual_spectrum(last + 1).to(device)
        self.log_power = self._in_bands(parameters.power + usual + parameters.following * departure)
        self.lifetime, self.lead_min = self._in_bands(parameters.lifetime).exp(), 0.0

        blocks = [next_fast_len(-(-(side + MARGIN) // BLOCK), real=True) for side in shape]
        self.period = min(max(next_fast_len(max(shape), True), SHORT_PERIODS[0]), SHORT_PERIODS[1])
        direction = parameters.elongation * texture.direction
        self.long = _Waves(count, blocks, BLOCK, texture.sides_km, direction)
        self.short = _Waves(1, [self.period] * 2, 1, texture.sides_km, direction)
        # The offsets form a square lattice, so that no two members read the same short waves.
        side, number = math.ceil(math.sqrt(count)), torch.arange(count, device=device)[:, None]
        row, column = (place * self.period // side for place in (number // side, number % side))
        self.offsets = (row * 2 * self.period + column).int()

    def advance(self, lead_min: float) -> None:
        """Let the noise age until `lead_min`."""
        memory, self.lead_min = ((self.lead_min - lead_min) / self.lifetime).exp(), lead_min
        self.long.renew(memory)
        self.short.renew(memory)

    def correlation(self, smoothing: Tensor) -> Tensor:
        """Return the correlation of cells two apart that each value of `smoothing` would give."""
        power = self._power(smoothing[:, None]) * self._maturity()
        decorrelation = power @ (self.long.decorrelation + self.short.decorrelation)
        return 1 - decorrelation / (power @ (self.long.variance + self.short.variance))

    def synthesise(self, smoothing: Tensor | float = 0) -> None:
        """Make the fields, with the log power lowered by `smoothing` for each octave finer."""
        power = self._power(smoothing)
        variance = (power * self._maturity()) @ (self.long.variance + self.short.variance)
        long, short = (x.fields((power / variance).sqrt()) for x in (self.long, self.short))
        self.long_fields = functional.pad(long[None], (0, 1, 0, 1), mode="circular")
        self.short_field = short[0].repeat(2, 2).flatten()

    def at(self, row: Tensor, column: Tensor) -> Tensor:
        """Return standard normal values as (members, places), at places that may lie anywhere."""
        y, x = (v / BLOCK % side for v, side in zip((row, column), self.long.shape, strict=True))
        long = sample(self.long_fields, x[None, None], y[None, None])[0, :, 0]
        # From the nearest cell, since interpolation would smooth the shortest waves away.
        row, column = (place.round().int() % self.period for place in (row, column))
        places = row * 2 * self.period + column + self.offsets
        return long + self.short_field.index_select(0, places.flatten()).view_as(long)

    def _power(self, smoothing: Tensor | float) -> Tensor:
        tilt = self.parameters.tilt * math.log(self.lead_min / 30)
        finer = (SMOOTHED_OCTAVES - self.octaves).relu()
        return (self.log_power + tilt * self.octaves - smoothing * finer).exp()

    def _maturity(self) -> Tensor:
        """Each band starts at 0, so short waves, which forget first, make most early noise."""
        return -torch.expm1(-2 * self.lead_min / self.lifetime)

    def _in_bands(self, values: Tensor) -> Tensor:
        """Interpolate a value for each of `WAVELENGTHS_KM` to one for each band."""
        below = self.octaves.floor().clamp(max=len(values) - 2).long()
        return torch.lerp(values[below], values[below + 1], self.octaves - below)


class _Waves:
    """The Fourier modes of `count` periodic fields, whose points are `spacing` cells apart.

    Attributes:
        variance: What each band adds to a cell's variance, at a power of 1.
        decorrelation: What it adds to half the squared difference between cells two apart.
    """

    def __init__(
        self,
        count: int,
        shape: list[int],
        spacing: int,
        sides_km: tuple[float, float],
        direction: Tensor,
    ) -> None:
        self.shape, device = shape, direction.device
        down = torch.fft.fftfreq(shape[0], spacing, device=device)[:, None]  # waves per cell
        across = torch.fft.rfftfreq(shape[1], spacing, device=device)
        per_km = torch.complex(*torch.broadcast_tensors(across / sides_km[1], down / sides_km[0]))
        octave = (-per_km.abs().log2()).clamp(0, len(WAVELENGTHS_KM) - 1)
        self.band = (octave * BANDS_PER_OCTAVE).round().long()
        handed_over = -(torch.hypot(down, across) * HANDOVER[0]).log()
        handed_over = (handed_over / math.log(HANDOVER[1] / HANDOVER[0])).clamp(0, 1)
        power = handed_over if spacing > 1 else 1 - handed_over
        # A von Mises distribution over directions, with about the latest frame's mean.
        bearing = torch.view_as_real(per_km.sgn().square())
        power = power * (2 * bearing @ direction).exp() / (math.prod(shape) * spacing**2)
        self.amplitude = power.sqrt()
        if spacing > 1:  # bilinear interpolation loses some variance
            turns = (2 * math.pi * spacing * frequency for frequency in (down, across))
            power = power * math.prod((2 + angle.cos()) / 3 for angle in turns)
        # `rfft2` holds half of the modes, and takes only the real part of its outer columns.
        power = power * torch.where((across > 0) & (across * spacing < 0.5), 2, 0.5)
        unlike = 1 - ((4 * math.pi * down).cos() + (4 * math.pi * across).cos()) / 2
        bands = power.new_zeros((len(WAVELENGTHS_KM) - 1) * BANDS_PER_OCTAVE + 1)
        self.variance, self.decorrelation = (
            bands.index_add(0, self.band.flatten(), x.flatten()) for x in (power, power * unlike)
        )
        self.state = power.new_zeros(count, *power.shape, 2)

    def renew(self, memory: Tensor) -> None:
        """Take one step of an autoregression, which keeps `memory` of each band."""
        kept, renewed = (x[self.band, None] for x in (memory, ((1 - memory.square()) / 2).sqrt()))
        kept, renewed = (x.expand(-1, -1, 2).contiguous() for x in (kept, renewed))  # vectorises
        self.state = (kept * self.state).addcmul_(renewed, torch.randn_like(self.state))

    def fields(self, amplitude: Tensor) -> Tensor:
        """Return the fields (count, y, x) that have this `amplitude` in each band."""
        spectrum = torch.view_as_complex(self.state) * (amplitude[self.band] * self.amplitude)
        return torch.fft.irfft2(spectrum, self.shape, norm="forward")
