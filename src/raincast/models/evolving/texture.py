"""Measure the texture of the latest frame, which the ensemble members of `pretrained` imitate."""

import math
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional

# The spectrum is measured from 1 to 32 km. Longer waves are too few in a frame.
MEASURED_OCTAVES = 6
LIGHTEST_RAIN = 0.1  # mm/h


def log_level(rate: Tensor) -> Tensor:
    """Return ln(1 + rate / 0.1 mm/h), the scale on which roughness is measured."""
    return torch.log1p(rate / LIGHTEST_RAIN)


class Texture(NamedTuple):
    """The statistics of one frame, over its whole grid.

    Attributes:
        sides_km: The height and width of a cell.
        peak: The heaviest rain in mm/h, but at least 5.
        departure: The log power in each measured octave, relative to `usual_spectrum`.
        direction: The mean cosine and sine of twice the angle of the rain's gradients. It is 0 for
            round showers, and has a length of 1 for straight bands.
        roughness: The squared differences of `log_level` between cells two apart, down and across,
            summed over the grid and divided by the number of wet cells.
    """

    sides_km: tuple[float, float]
    peak: Tensor
    departure: Tensor
    direction: Tensor
    roughness: Tensor

    @classmethod
    def of(cls, frame: Tensor, sides_km: tuple[float, float]) -> "Texture":
        """Measure a `frame` (y, x) in mm/h, with NaN for no data."""
        rain, level = frame.nan_to_num(), log_level(frame)
        # The mean of the heaviest cells, since a single one may be clutter.
        peak = rain.flatten().topk(min(10, rain.numel())).values.mean().clamp(min=5)
        steps = (level[2:] - level[:-2], level[:, 2:] - level[:, :-2])
        wet_cells = (rain >= LIGHTEST_RAIN).sum().clamp(min=1)
        roughness = sum(step.square().nansum() for step in steps) / wet_cells
        departure = _departure(level.nan_to_num(), sides_km)
        return cls(sides_km, peak, departure, _direction(level, sides_km), roughness)

    @staticmethod
    def usual_spectrum(octaves: int) -> Tensor:
        """Return the log power of typical rain in `octaves` from 1 km on, which is 0 at 32 km."""
        from_32_km = torch.arange(octaves) - (MEASURED_OCTAVES - 1)
        return math.log(2) * (2 * from_32_km + from_32_km.clamp(max=0))


def _departure(level: Tensor, sides_km: tuple[float, float]) -> Tensor:
    shape = [next_fast_len(side + 32, real=True) for side in level.shape]
    down = torch.fft.fftfreq(shape[0], sides_km[0], device=level.device)
    across = torch.fft.rfftfreq(shape[1], sides_km[1], device=level.device)
    octave = (-torch.hypot(down[:, None], across).log2()).clamp(0, MEASURED_OCTAVES)
    band, power = octave.round().long().flatten(), torch.fft.rfft2(level, shape).abs().square()
    counts = torch.bincount(band, minlength=MEASURED_OCTAVES)[:MEASURED_OCTAVES]
    means = torch.bincount(band, power.flatten(), MEASURED_OCTAVES)[:MEASURED_OCTAVES] / counts
    departure = (means / means[-1]).log() - Texture.usual_spectrum(len(means)).to(level.device)
    for finer in reversed(range(MEASURED_OCTAVES - 1)):  # bands that the cells cannot resolve
        departure[finer] = departure[finer].where(counts[finer] > 0, departure[finer + 1])
    return departure.nan_to_num(0, 0, 0).clamp(-4, 4)


def _direction(level: Tensor, sides_km: tuple[float, float]) -> Tensor:
    """Measure on blocks of 4 x 4 cells, where bands outweigh single convective cells."""
    blocks = functional.avg_pool2d(level[None], 4, ceil_mode=True)[0]
    down = (blocks[2:, 1:-1] - blocks[:-2, 1:-1]) / sides_km[0]
    across = (blocks[1:-1, 2:] - blocks[1:-1, :-2]) / sides_km[1]
    moments = torch.stack([across**2 - down**2, 2 * across * down, across**2 + down**2])
    cosine, sine, total = moments.flatten(1).nansum(dim=1)
    return torch.stack([cosine, sine]) / total.clamp(min=1e-6)
