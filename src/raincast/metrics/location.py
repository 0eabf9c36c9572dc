"""The location error of forecast features (de Souza et al., 2020)."""

from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from raincast.metrics.base import Array, Case, LeadMetric, ratio, tabulate, to_array
from raincast.motion.corners import Corners, sinuosity
from raincast.radar.alignment import aligned, in_mm_h

GROUPS = ("all", "straight", "winding", "twisted")
PERCENTILES = (5, 25, 50, 75, 95)
# Percentiles come from a histogram, so that the state can be summed. Its bins are 1% wide.
EDGES_KM = np.concatenate([[0], np.geomspace(0.01, 3000, 1268)])
TOTALS = 3  # before the histogram, the state sums the error, the distance travelled and the losses


def sinuosity_class(values: Any) -> Any:
    """Return 0 for straight tracks (below 1.1), 1 for winding and 2 for twisted (above 1.2)."""
    return np.add(values >= 1.1, values > 1.2, dtype=int)


class LocationError(LeadMetric):
    """The distance in km between predicted and observed positions (de Souza et al., 2020).

    `compute()` gives a dict of (steps, groups), for all, straight, winding and twisted tracks. Its
    keys are "mean", the percentiles "p5" to "p95", "skill" (1 - mean / the mean of persistence),
    "lost" (the fraction of observed features with no prediction) and "count".

    Args:
        steps: Number of lead times.
        cell_km: The grid spacing.
    """

    def __init__(self, steps: int = 24, *, cell_km: float = 1.0) -> None:
        super().__init__(steps, [len(GROUPS) - 1, TOTALS + len(EDGES_KM) - 1], cell_km)
        self.cell_km = cell_km

    def update(  # type: ignore[override]
        self, predicted: Any, observed: Any, origin: Any, sinuosities: Any
    ) -> None:
        """Add tracks. Positions are (x, y) in cells, with NaN where there is none.

        Args:
            predicted: The predicted positions, as (tracks, steps, 2).
            observed: The observed positions, likewise.
            origin: The positions at forecast time, as (tracks, 2).
            sinuosities: The sinuosity of each observed track.
        """
        self._add_tracks(*map(to_array, (predicted, observed, origin, sinuosities)))

    def _add_tracks(self, predicted: Array, observed: Array, origin: Array, winding: Array) -> None:
        error = np.linalg.norm(predicted - observed, axis=2) * self.cell_km
        travelled = np.linalg.norm(origin[:, None] - observed, axis=2) * self.cell_km
        group = sinuosity_class(winding)
        sums = np.zeros(self.sums.shape)
        track, lead = np.nonzero(np.isfinite(error))
        bins = EDGES_KM[1:-1].searchsorted(error[track, lead], side="right")
        np.add.at(sums[..., 0], (lead, group[track]), error[track, lead])
        np.add.at(sums[..., 1], (lead, group[track]), travelled[track, lead])
        np.add.at(sums, (lead, group[track], TOTALS + bins), 1)
        track, lead = np.nonzero(np.isfinite(travelled) & np.isnan(error))
        np.add.at(sums[..., 2], (lead, group[track]), 1)
        self.add(sums)

    def compute(self) -> dict[str, Tensor]:
        sums = torch.cat([self.sums.sum(dim=1, keepdim=True), self.sums], dim=1).cpu()
        error, travelled, lost = sums[..., :TOTALS].unbind(dim=-1)
        histogram = sums[..., TOTALS:]
        count = histogram.sum(dim=-1)
        return {
            "mean": ratio(error, count),
            **{f"p{percent}": _percentile(histogram, percent) for percent in PERCENTILES},
            "skill": 1 - ratio(error, travelled),
            "lost": ratio(lost, lost + count),
            "count": count,
        }

    def table(self) -> pd.DataFrame:
        axes = {**self.axes(), "group": GROUPS}
        return pd.concat(tabulate(f"location_{k}", v, axes) for k, v in self.compute().items())


def _percentile(histogram: Tensor, percent: float) -> Tensor:
    running = histogram.cumsum(dim=-1)
    wanted = running[..., -1:] * percent / 100
    index = (running < wanted).sum(dim=-1, keepdim=True)
    beyond = ratio(running.gather(-1, index) - wanted, histogram.gather(-1, index))
    edges = torch.from_numpy(EDGES_KM)
    return torch.lerp(edges[index + 1], edges[index], beyond)[..., 0]


class FeatureError(LocationError):
    """The location error of a gridded forecast.

    The corners of the latest frame are tracked through the observed and through the forecast
    frames. Read "lost" beside the error, since a blurry forecast loses the hard features.

    Args:
        steps: Number of lead times.
        cell_km: The grid spacing.
    """

    def __init__(self, steps: int = 12, *, cell_km: float = 1.0) -> None:
        super().__init__(steps, cell_km=cell_km)
        self.corners = Corners(cell_km=cell_km)

    def update(self, forecast: Tensor, observed: Tensor, newest: Tensor) -> None:  # type: ignore[override]
        """Add forecasts and their observations.

        Args:
            forecast: Rain rates in mm/h, as (batch, steps, y, x).
            observed: The observations, likewise.
            newest: The latest input frame, as (batch, y, x).
        """
        if isinstance(newest, xr.DataArray) and isinstance(observed, xr.DataArray):
            one_step = newest.drop_vars("time", errors="ignore").expand_dims("time")
            grid = observed.isel(time=[0]).drop_vars("time", errors="ignore")
            newest = in_mm_h(aligned(one_step, grid))[:, 0]
        for *later, now in zip(*self.arrays(forecast, observed), to_array(newest), strict=True):
            image = self.corners.image(now)
            origin = self.corners.detect(image, now)
            predicted, tracked = (
                self.corners.follow(image, self.corners.image(x), origin) for x in later
            )
            self._add_tracks(predicted[:, 1:], tracked[:, 1:], origin, sinuosity(tracked))

    def score(self, case: Case) -> None:
        self.update(case.forecast, case.observed, case.newest)
