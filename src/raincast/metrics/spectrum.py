"""Radially averaged power spectral density, by Welch's method."""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np
import pandas as pd
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.signal.windows import hann
from torch import Tensor

from raincast.errors import require_count
from raincast.metrics.base import Array, LeadMetric, ratio, tabulate

MIN_OBSERVED_FRACTION = 0.95


class PSD(LeadMetric):
    """The radially averaged power spectral density, by Welch's method (Welch, 1967).

    `compute()` gives the forecast's, as (steps, wavelengths) in (mm/h)^2 km^2. Square segments
    overlap by half, lose their mean and get a Hann window. Only those that are at least 95%
    observed count, and their unobserved cells take the mean in both fields.

    Args:
        steps: Number of lead times.
        segment: The side of a segment in cells, which is also the longest wavelength.
        cell_km: The grid spacing.
    """

    name = "psd"

    def __init__(self, steps: int = 12, *, segment: int = 64, cell_km: float = 1.0) -> None:
        require_count("segment", segment, minimum=4)
        super().__init__(steps, [segment // 2, 3], segment, cell_km)
        self.segment = segment
        self.wavelengths_km = tuple(segment * cell_km / k for k in range(1, segment // 2 + 1))
        taper = np.outer(*[hann(segment, sym=False)] * 2)
        self.taper = (taper * cell_km / np.sqrt(np.square(taper).sum())).astype(np.float32)
        wavenumbers = fft.fftfreq(segment, 1 / segment)
        self.rings = np.rint(np.hypot(wavenumbers[:, None], wavenumbers)).astype(int).ravel()

    def measure(self, forecast: Array, observed: Array) -> Any:
        sums = np.zeros(self.sums.shape[1:])
        if min(observed.shape) < self.segment:
            return sums
        valid = np.isfinite(observed)
        cells = self._counts(valid)
        usable = cells >= MIN_OBSERVED_FRACTION * self.segment**2
        is_partial = cells < self.segment**2
        for column, field in enumerate((forecast, observed)):
            field = cv2.copyTo(field, (np.isfinite(field) & valid).view(np.uint8))
            wet = usable & (self._counts(field != 0) > 0)
            if not wet.any():
                continue
            segments = self._segments(field)[wet]
            means = segments.sum(axis=(1, 2)) / cells[wet].astype(segments.dtype)
            segments -= means[:, None, None]
            segments[is_partial[wet]] *= self._segments(valid)[wet & is_partial]
            segments *= self.taper
            spectra = torch.view_as_real(torch.fft.rfft2(torch.from_numpy(segments)))  # the fastest
            power = spectra.square_().sum(dim=0).double().sum(dim=-1).numpy()
            # The other half of a real field's spectrum is this one, turned about the origin.
            turned = np.roll(power[::-1], 1, axis=0)[:, (self.segment - 1) // 2 : 0 : -1]
            by_ring = np.bincount(self.rings, np.hstack([power, turned]).ravel())
            sums[:, column] = (by_ring / np.bincount(self.rings))[1 : len(sums) + 1]
        sums[:, 2] = np.count_nonzero(usable)
        return sums

    def measure_tensors(self, forecast: Tensor, observed: Tensor) -> Tensor:
        sums = torch.zeros_like(self.sums, device=forecast.device)
        if min(observed.shape[1:]) < self.segment:
            return sums
        taper, rings = (torch.from_numpy(x).to(sums.device) for x in (self.taper, self.rings))
        kept, side = slice(1, sums.shape[1] + 1), (self.segment, self.segment // 2)
        empty = sums.new_zeros(int(self.rings.max()) + 1)
        sizes = empty.index_add(0, rings, torch.ones_like(rings, dtype=sums.dtype))[kept]
        for lead, pair in zip(sums, torch.stack([forecast, observed], dim=1), strict=True):
            segments = pair.unfold(1, *side).unfold(2, *side).flatten(1, 2)
            valid = segments[1].isfinite()
            cells = valid.sum(dim=(1, 2), keepdim=True)
            usable = cells >= MIN_OBSERVED_FRACTION * self.segment**2
            segments = segments.nan_to_num() * valid
            segments = segments - segments.sum(dim=(2, 3), keepdim=True) / cells.clamp(min=1)
            spectra = torch.fft.fft2(segments * (valid & usable) * taper)
            powers = spectra.abs().square().sum(dim=1, dtype=torch.float64).flatten(1)
            lead[:, :2] = (empty.expand(2, -1).index_add(1, rings, powers)[:, kept] / sizes).T
            lead[:, 2] = usable.sum()
        return sums

    def _segments(self, field: Array) -> Array:
        stride = self.segment // 2
        return sliding_window_view(field, (self.segment, self.segment))[::stride, ::stride]

    def _counts(self, mask: Array) -> Array:
        """Count the true cells in each segment."""
        table, side = cv2.integral(mask.view(np.uint8)), self.segment
        strips = table[side :: side // 2] - table[: -side : side // 2]
        return strips[:, side :: side // 2] - strips[:, : -side : side // 2]

    def compute(self) -> Tensor:
        return ratio(self.sums[..., 0], self.sums[..., 2])

    def observed(self) -> Tensor:
        """Return the density of the observations, shaped like that of `compute()`."""
        with self.sync_context():
            return ratio(self.sums[..., 1], self.sums[..., 2])

    def axes(self) -> dict[str, Sequence[Any]]:
        return {**super().axes(), "wavelength_km": self.wavelengths_km}

    def table(self) -> pd.DataFrame:
        return pd.concat([super().table(), tabulate("psd_observed", self.observed(), self.axes())])
