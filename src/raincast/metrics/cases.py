"""The sums behind the MAE and the CSI of one case, which every evaluation keeps."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from raincast.metrics.base import Array, Case, in_torch, to_array
from raincast.metrics.categorical import CSI, contingency
from raincast.metrics.continuous import MAE, absolute_error_sums


def case_sums(case: Case, thresholds: Sequence[float]) -> Array:
    """Return numerator and denominator of the MAE and each CSI: (batch, steps, scores, 2)."""
    if in_torch(case.forecast):
        return np.stack([_on_device(*pair, thresholds) for pair in zip(*case[:2], strict=True)])
    sums = np.empty((*case.forecast.shape[:2], 1 + len(thresholds), 2))
    forecast, observed = to_array(case.forecast), to_array(case.observed)
    for index in np.ndindex(sums.shape[:2]):
        sums[index] = pair_sums(forecast[index], observed[index], thresholds)
    return sums


def _on_device(forecast: Tensor, observed: Tensor, thresholds: Sequence[float]) -> Array:
    counts = CSI(thresholds).measure_tensors(forecast.float(), observed)
    csi = torch.stack([counts[..., 0], counts[..., :3].sum(dim=-1)], dim=-1)
    errors = MAE().measure_tensors(forecast.float(), observed)
    return torch.cat([errors[:, None], csi], dim=1).cpu().numpy()


def pair_sums(forecast: Array, observed: Array, thresholds: Sequence[float]) -> Array:
    """Return what `case_sums` does for one pair of fields."""
    counts = contingency(forecast, observed, thresholds)
    csi = np.transpose([counts[:, 0], counts[:, :3].sum(axis=1)])
    return np.vstack([absolute_error_sums(forecast, observed), csi])


def per_lead(sums: Array) -> Array:
    """Divide the numerators in `sums` by their denominators."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return sums[..., 0] / sums[..., 1]
