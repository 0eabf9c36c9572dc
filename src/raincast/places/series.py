"""A nowcast as time series for points or areas."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from raincast.places.places import Places
from raincast.radar.frame import RATE
from raincast.radar.units import Field

PROBABILITY = "exceedance_probability"


@dataclass
class Series:
    """Collects a nowcast's time series for some places.

    Attributes:
        places: The points or areas.
        quantiles: The quantiles of the members' accumulation to tabulate.
        totals: Depths in mm whose exceedance probability is tabulated.
        leads: The members' mean rate in each place, for each lead time so far.
    """

    places: Places
    quantiles: Sequence[float] = ()
    totals: Sequence[float] = ()
    leads: list[Any] = field(default_factory=list)

    def add_members(self, members: Field) -> None:
        """Add the `members` (members, y, x) of the next lead time."""
        self.leads.append(self.places.means(members))

    def rates(self, nowcast: xr.Dataset) -> Any:
        """Return the rates as (leads, members, places). A deterministic forecast is one member."""
        return (
            np.array(self.leads) if self.leads else self.places.means(nowcast[RATE].values)[:, None]
        )

    def member_totals(self, step_min: float) -> Any:
        """Return the members' accumulation in mm, as (leads, members, places)."""
        return np.cumsum(self.leads, axis=0) * step_min / 60

    def table(self, nowcast: xr.Dataset) -> pd.DataFrame:
        """Return a row for each place and lead time. A place with no coverage has empty cells."""
        places, times = self.places, nowcast["time"].values
        lead_min = (times - nowcast["forecast_reference_time"].values) / np.timedelta64(1, "m")
        columns: dict[str, Any] = {}
        if RATE in nowcast:
            rate = columns["rate_mm_h"] = places.means(nowcast[RATE].values)
            columns["accumulation_mm"] = rate.cumsum(axis=0) * lead_min[0] / 60
        if PROBABILITY in nowcast:
            for chance in nowcast[PROBABILITY].transpose("threshold", ...):
                columns[f"probability_{float(chance.threshold):g}"] = places.means(chance.values)
        if places.kind == "area":
            fields = nowcast[RATE] if RATE in nowcast else nowcast[PROBABILITY][:, 0]
            columns["covered"] = places.covered(fields.values)
        if self.leads:
            totals = self.member_totals(lead_min[0])
            uncovered = np.isnan(totals[:, 0])
            for quantile in self.quantiles:
                columns[f"accumulation_q{100 * quantile:g}_mm"] = np.quantile(
                    totals, quantile, axis=1
                )
            for depth in self.totals:
                reached = totals.round(5) >= depth
                columns[f"chance_{depth:g}_mm"] = np.where(uncovered, np.nan, reached.mean(axis=1))
        labels = {
            places.kind: np.repeat(np.array(places.names, object), len(times)),
            "time": np.tile(times, len(places.names)),
            "lead_min": np.tile(lead_min, len(places.names)),
        }
        return pd.DataFrame(labels | {name: x.T.ravel().round(3) for name, x in columns.items()})

    def member_table(self, nowcast: xr.Dataset) -> pd.DataFrame:
        """Return a row for each place, member and lead time, with the rain of that time step."""
        rates = np.transpose(self.leads, (2, 1, 0))
        axes: dict[str, Any] = {"place": self.places.names, "member": range(rates.shape[1])}
        axes["time"] = nowcast["time"].values
        rows = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(False)
        depths = rates.ravel() * nowcast.attrs["step_min"] / 60
        return rows.assign(
            kind=self.places.kind, rate_mm_h=rates.ravel().round(3), mm=depths.round(4)
        )
