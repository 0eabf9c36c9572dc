"""Radially averaged power spectral density, by Welch's method."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.signal.windows import hann
from torch import Tensor

from raincast.errors import require_count
from raincast.metrics.base import Array, LeadMetric, ratio, tabulate

MIN_OBSERVED_SHARE = 0.95


class PSD(LeadMetric):
    """`compute()` gives the forecast's density, (steps, wavelengths), in (mm/h)^2 km^2.

    Square segments overlap by half, lose their mean and get a Hann window. Only those that are at
    least 95% observed count, and their unobserved cells take the mean in both fields.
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
        valid = self._segments(np.isfinite(observed))
        usable = valid.mean(axis=(2, 3)) >= MIN_OBSERVED_SHARE
        valid = valid[usable]
        for column, field in enumerate((forecast, observed)):
            segments = self._segments(np.nan_to_num(field))[usable]
            segments -= segments.mean(axis=(1, 2), keepdims=True, where=valid)
            spectra = fft.fft2((segments * valid * self.taper)[segments.any(axis=(1, 2))])
            power = np.square(np.abs(spectra)).sum(axis=0, dtype=np.float64).ravel()
            sums[:, column] = (np.bincount(self.rings, power) / np.bincount(self.rings))[1:][
                : len(sums)
            ]
        sums[:, 2] = len(valid)
        return sums

    def _segments(self, field: Array) -> Array:
        stride = self.segment // 2
        return sliding_window_view(field, (self.segment, self.segment))[::stride, ::stride]

    def compute(self) -> Tensor:
        return ratio(self.sums[..., 0], self.sums[..., 2])

    def observed(self) -> Tensor:
        """Like `compute()`, for the observations."""
        with self.sync_context():
            return ratio(self.sums[..., 1], self.sums[..., 2])

    def axes(self) -> dict[str, Sequence[Any]]:
        return {**super().axes(), "wavelength_km": self.wavelengths_km}

    def table(self) -> pd.DataFrame:
        return pd.concat([super().table(), tabulate("psd_observed", self.observed(), self.axes())])
