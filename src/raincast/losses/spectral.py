"""A loss that penalises blurry forecasts."""

import torch
from torch import Tensor

from raincast.errors import require_count
from raincast.losses.base import MaskedLoss

# A variance, in the network's units, below which a band counts as empty.
FLOOR = 1e-4


class Spectral(MaskedLoss):
    """The mean over octaves of ln(observed power / predicted power), where that is positive.

    It says nothing about where rain is, so add it to another loss with `WeightedSum`.

    Args:
        octaves: Number of bands of wavelength: up to 4 cells, 4 to 8, 8 to 16 and so on.
        border: Number of cells at each edge that are left out.
    """

    def __init__(self, *, octaves: int = 3, border: int = 0) -> None:
        super().__init__(border=border)
        require_count("loss.octaves", octaves)
        self.octaves = octaves

    def masked(self, prediction: Tensor, target: Tensor, rate: Tensor, valid: Tensor) -> Tensor:
        down, across = (torch.fft.fftfreq(side, device=rate.device) for side in rate.shape[-2:])
        # Octave 0 ends at a wavelength of 4 cells. The 1e-6 keeps a band's upper edge inside it.
        octave = (-torch.hypot(down[:, None], across).log2() - 1 - 1e-6).floor().clamp(min=0)
        bands = torch.stack([octave == band for band in range(self.octaves)]).float()
        predicted, observed = (_power(fields, valid, bands) for fields in (prediction, target))
        return ((observed + FLOOR) / (predicted + FLOOR)).log().relu().mean()


def _power(fields: Tensor, valid: Tensor, bands: Tensor) -> Tensor:
    """Return the variance in each band, as (leads, bands)."""
    cells = valid.sum(dim=(-2, -1), keepdim=True).clamp(min=1)
    mean = fields.where(valid, 0).sum(dim=(-2, -1), keepdim=True) / cells
    spectrum = torch.fft.fft2((fields - mean).where(valid, 0), norm="forward")
    power = spectrum.real.square() + spectrum.imag.square()
    return torch.einsum("lyx,kyx->lk", power.mean(dim=0), bands)
