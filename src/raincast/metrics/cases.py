"""The headline scores for any choice of cases: a forecast time, an event or a bootstrap draw."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from raincast.metrics.base import Array, Case, in_torch, to_array
from raincast.metrics.categorical import CSI, contingency
from raincast.metrics.continuous import MAE, absolute_error_sums
from raincast.radar.times import Times

EVENT_MEAN = "mean over events"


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


def lead_mean(sums: Array) -> Array:
    """Average (..., steps, scores, 2) to (..., scores), over the leads at which each is defined."""
    with warnings.catch_warnings(action="ignore"):
        return np.nanmean(per_lead(sums), axis=-2)


@dataclass
class CaseScores:
    """Each model's `case_sums` at the same forecast `times`, which are sorted."""

    times: Times
    thresholds: Sequence[float]
    sums: Mapping[str, Array]
    # The labels of any scores that follow the MAE and the CSI, such as the CRPS.
    further: Sequence[dict[str, object]] = ()

    @property
    def labels(self) -> list[dict[str, object]]:
        """The metric and the threshold of each score."""
        csi = [{"metric": "csi", "threshold": threshold} for threshold in self.thresholds]
        return [{"metric": "mae", "threshold": np.nan}, *csi, *self.further]

    def by_time(self) -> pd.DataFrame:
        """Return one score for each forecast time, averaged over the lead times."""
        return pd.DataFrame(
            {"model": model, "time": time, **label, "value": value}
            for model, sums in self.sums.items()
            for time, values in zip(self.times, lead_mean(sums), strict=True)
            for label, value in zip(self.labels, values, strict=True)
        )

    def by_event(self, members: Mapping[str, Array], step_min: float) -> pd.DataFrame:
        """Pool the scores within each event, whose cases `members` marks, and add their mean."""
        table = pd.DataFrame(
            {"model": model, "event": event, "lead_min": lead * step_min, **label, "value": value}
            for model, sums in self.sums.items()
            for event, inside in members.items()
            if inside.any()
            for lead, values in enumerate(per_lead(sums[inside].sum(axis=0)), start=1)
            for label, value in zip(self.labels, values, strict=True)
        )
        keys = ["model", "lead_min", "metric", "threshold"]
        mean = table.groupby(keys, dropna=False, sort=False, as_index=False)["value"].mean()
        return pd.concat([table, mean.assign(event=EVENT_MEAN)], ignore_index=True)
