"""Scores from video prediction, which take each field as an image."""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np
import torch
from torchmetrics.functional.image import structural_similarity_index_measure

from raincast.errors import ConfigError
from raincast.losses.pointwise import STEPPED_WEIGHTS
from raincast.metrics.base import Array
from raincast.metrics.continuous import ErrorMetric, errors

WINDOW, SIGMA = 11, 1.5  # of the Gaussian in SSIM, in cells


class ImageMetric(ErrorMetric):
    """The base of a score of each field, which is then averaged over the cases.

    Args:
        steps: Number of lead times.
        data_range: The span of the possible values, in the unit that is scored.
        unit: Convert both fields from mm/h to "dBZ" or a benchmark's unit first.
        zr: For "dBZ", the (a, b) of Z = a R^b. An evaluation passes the data's.
    """

    higher_is_better = True

    def __init__(
        self,
        steps: int = 12,
        *,
        data_range: float = 255,
        unit: str | None = None,
        zr: Sequence[float] | None = None,
    ) -> None:
        if not data_range > 0:
            raise ConfigError(f"data_range must be above 0, not {data_range}.")
        super().__init__(steps, data_range, unit=unit, zr=zr)
        self.data_range = float(data_range)


class SSIM(ImageMetric):
    """The structural similarity index (Wang et al., 2004). 1 is perfect.

    Its Gaussian window has 11 cells and a sigma of 1.5. Windows that reach beyond the edge, or to a
    cell with no observation, are left out. `compute()` gives (steps,).
    """

    name = "ssim"

    def measure(self, forecast: Array, observed: Array) -> Any:
        square = np.ones((WINDOW, WINDOW), np.uint8)
        valid = np.isfinite(observed).astype(np.uint8)
        whole = cv2.erode(valid, square, borderType=cv2.BORDER_CONSTANT, borderValue=(0,)) > 0
        if not whole.any():
            return 0, 0
        pair = [np.nan_to_num(x).astype(float) for x in self.converted(forecast, observed)]
        _, image = structural_similarity_index_measure(
            torch.from_numpy(pair[0])[None, None],
            torch.from_numpy(pair[1])[None, None],
            sigma=SIGMA,
            data_range=self.data_range,
            return_full_image=True,
        )
        return image[0, 0].numpy()[whole].mean(), 1


class PSNR(ImageMetric):
    """The peak signal-to-noise ratio in dB. `compute()` gives (steps,).

    A field with no error has no ratio, and is left out.
    """

    name = "psnr"

    def measure(self, forecast: Array, observed: Array) -> Any:
        error = errors(*self.converted(forecast, observed))
        if not error.any():
            return 0, 0
        return 10 * np.log10(self.data_range**2 / np.square(error, dtype=float).mean()), 1


class BMAE(ImageMetric):
    """The balanced mean absolute error (Shi et al., 2017). `compute()` gives (steps,).

    Each cell's error, as a fraction of `data_range`, is weighted by the observed rain rate: by 1,
    and from 2, 5, 10 and 30 mm/h by that number. As in HKO-7, the cells are summed.
    """

    name = "b_mae"
    higher_is_better = False
    power = 1

    def measure(self, forecast: Array, observed: Array) -> Any:
        rates = observed[np.isfinite(observed)]
        classes = np.digitize(rates, np.array(list(STEPPED_WEIGHTS), rates.dtype))
        weights = np.array([1, *STEPPED_WEIGHTS.values()])[classes]
        error = np.abs(errors(*self.converted(forecast, observed)), dtype=float) / self.data_range
        return weights @ error**self.power, rates.size > 0


class BMSE(BMAE):
    """The balanced mean squared error, with the weights and the sum of `BMAE`."""

    name = "b_mse"
    power = 2
