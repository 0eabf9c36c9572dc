"""Write all that `predict` makes of a nowcast: its file, its tables and its viewer."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from raincast.config.building import call
from raincast.config.settings import PredictSettings
from raincast.errors import ConfigError
from raincast.machine.files import write_atomically
from raincast.machine.memory import require_memory
from raincast.nowcasting.blending import Blend
from raincast.nowcasting.forecaster import Forecaster
from raincast.nowcasting.inputs import Inputs
from raincast.nowcasting.pipeline import Nowcast
from raincast.places.chosen import named_places
from raincast.places.places import Places
from raincast.places.series import PROBABILITY, Series
from raincast.places.states import Warnings
from raincast.prediction import nowcast_files
from raincast.prediction.nowcast_files import MEMBER_AXIS, MEMBERS
from raincast.prediction.output_names import dated, require_free
from raincast.prediction.warning_desk import WarningDesk
from raincast.radar.frame import RATE, Frame
from raincast.radar.grid import Grid
from raincast.radar.times import show_time
from raincast.radar.units import Field
from raincast.tables.spreadsheets import write_csv

log = logging.getLogger(__name__)

SERIES_ENDINGS = {"point": ".csv", "area": "-areas.csv"}
SHOWN_MIN = 60
GEOTIFF = (".tif", ".tiff")


class Outputs:
    """The outputs of one `predict` command.

    Members go to the file one lead time after another, and into the returned Dataset only if it
    `keeps_members`.

    Attributes:
        past_min: How far back the outputs need observations.
        written: The files of the latest nowcast, with the main output first.
        desk: What applies the rules, if there are any.
        warnings: The latest nowcast's warnings by those.
        flags: Whether it had an "outage", and whether its data was "stale".
    """

    def __init__(self, settings: PredictSettings, model: Forecaster, keeps_members: bool) -> None:
        self.settings, self.keeps_members = settings, keeps_members
        self.model, self.digest = model.info, model.weights_digest()
        self.placed: dict[Grid, list[Places]] = {}
        self.desk = WarningDesk(settings) if settings.rules else None
        self.past_min = max(
            SHOWN_MIN if settings.page else 0, self.desk.past_min if self.desk else 0
        )
        self.written: list[Path] = []
        self.warnings: Warnings | None = None
        self.flags: dict[str, bool] = {}
        self.written_thresholds: tuple[float, ...] = ()
        if settings.thresholds:
            self.written_thresholds = self.model.require_thresholds(sorted(settings.thresholds))
        elif settings.probabilities or not model.gives_rate:
            self.written_thresholds = self.model.thresholds
        for key in ("animation", "page", "rules"):
            if getattr(settings, key) and not model.gives_rate:
                raise ConfigError(f"{key}= needs a rain rate, and this model gives probabilities.")
        if settings.members and str(settings.output).lower().endswith(GEOTIFF):
            raise ConfigError("A GeoTIFF cannot hold members. Name an output that ends in .nc.")
        if settings.totals and not settings.members:
            raise ConfigError("The chance of `totals` needs an ensemble. Set members=20.")
        if settings.output is None and (settings.areas or settings.page or settings.rules):
            raise ConfigError("areas=, rules= and page=true write beside the output. Name one.")
        for key in ("rules", "member_series"):
            if getattr(settings, key) and not (settings.areas or settings.points):
                raise ConfigError(f"{key}= needs places. Set areas= or points=.")
        if settings.member_series and not settings.members:
            raise ConfigError("member_series=true needs an ensemble. Set members=20.")

    def places(self, grid: Grid) -> list[Places]:
        """Return the points and areas on `grid`.

        They are worked out once, however many nowcasts follow.
        """
        if grid not in self.placed:
            self.placed[grid] = list(named_places(self.settings, grid))
        return self.placed[grid]

    def thresholds(self) -> tuple[float, ...]:
        """Return the rain rates whose exceedance probabilities any output shows."""
        rates, heavy = self.written_thresholds, self.settings.heavy_rate
        is_mapped = self.settings.page and not self.settings.members
        is_given = self.model.any_thresholds or heavy in self.model.thresholds
        return (*rates, heavy) if is_mapped and is_given and heavy not in rates else rates

    def make(
        self,
        forecast: Nowcast,
        frames: Sequence[Frame],
        inputs: Inputs,
        stale: bool = False,
    ) -> xr.Dataset:
        """Write the `forecast` that was made from the `inputs` of `frames`, and return it."""
        settings, drawn, grid = self.settings, forecast.members, frames[-1].grid
        series = [Series(each, settings.quantiles, settings.totals) for each in self.places(grid)]
        self.flags = {"outage": inputs.had_outage, "stale": stale}
        fallen = self.desk.fallen(frames, self.places(grid), inputs) if self.desk else None
        info = replace(self.model, thresholds=self.thresholds())
        nowcast = nowcast_files.as_dataset(forecast, info, inputs, grid, self.digest)
        shape, kept = (settings.members, *forecast.rate.shape), None
        if drawn and self.keeps_members:
            require_memory(f"Members of shape {shape}", 4 * math.prod(shape), "Ask for fewer.")
            kept = np.empty(shape, np.float32)
        heavy = np.zeros((settings.members if settings.page else 0, *grid.shape), bool)

        def noted(lead: int, members: Field) -> Field:
            for each in series:
                each.add_members(members)
            if kept is not None:
                kept[:, lead] = members
            if settings.page:
                heavy[members >= settings.heavy_rate] = True
            return members

        # Unlike a loop, `map` lets go of each lead time before the next is drawn.
        leads = map(noted, range(len(forecast.rate)), drawn or ())
        shown = nowcast
        if self.written_thresholds and PROBABILITY in nowcast:
            nowcast = nowcast.isel(threshold=slice(len(self.written_thresholds)))
        else:
            nowcast = nowcast.drop_vars([PROBABILITY, "threshold"], errors="ignore")
        if drawn:
            nowcast = nowcast_files.with_member_axis(nowcast, settings.members)
            nowcast.attrs["seed"] = settings.seed
        if settings.output is None:
            for _ in leads:
                pass
        else:
            path = self._write(nowcast, grid, leads if drawn else None, series)
            tables = self._series_tables(nowcast, series)
            if self.desk and fallen:
                self.warnings = self.desk.judged(fallen, nowcast, series, self._is_whole(inputs))
                tables["-warnings.csv"] = self.warnings.table
            for ending, table in tables.items():
                write_csv(table.assign(**self.flags), self._beside(ending))
            if settings.page:
                from raincast.reporting.page import write_page

                risk = (heavy.mean(axis=0) if drawn else None, settings.heavy_rate)
                live: dict[str, Any] = {"refreshes": settings.watch}
                live["stale_min"] = None if settings.time else settings.stale_min
                write_page(
                    self._beside(".html"), frames, shown, series, *risk, self.warnings, **live
                )
            issued = show_time(frames[-1].time)
            log.info("Wrote %s: %s, issued %s UTC", path, self.model.label, issued)
        if kept is not None:
            axes = (MEMBER_AXIS, "time", "y", "x")
            nowcast[MEMBERS] = (axes, kept, nowcast_files.member_attributes(nowcast))
        return nowcast_files.with_periods(nowcast)

    def _is_whole(self, inputs: Inputs) -> bool:
        """Say whether the nowcast has all that it was meant to, or lacks its weather model."""
        blend = call("blend", Blend, self.settings.blend)
        is_needed = self.settings.steps * inputs.scale.step_min > blend.start_min
        return inputs.handover is not None or blend.path is None or not is_needed

    def _write(
        self, nowcast: xr.Dataset, grid: Grid, members: Iterator[Field] | None, series: list[Series]
    ) -> Path:
        issued: Any = nowcast["forecast_reference_time"].values[()]
        path = dated(str(self.settings.output), issued)
        beside = [path.with_name(path.stem + SERIES_ENDINGS[each.places.kind]) for each in series]
        require_free(path, beside, self.settings)
        if path.suffix.lower() in GEOTIFF:
            nowcast_files.write_geotiff(nowcast, grid, path)
        else:
            nowcast_files.write_netcdf(nowcast, path, members)
        self.written = [path]
        if self.settings.animation:
            from raincast.reporting.maps import animation_gif

            fields = {self.model.label: nowcast[RATE].values}
            gif = animation_gif(fields, nowcast.attrs["step_min"], grid=grid, issued=issued)
            write_atomically(self._beside(".gif"), gif)
        return path

    def _beside(self, ending: str) -> Path:
        """Return the path of a further file of the nowcast, and list it as written."""
        self.written.append(self.written[0].with_name(self.written[0].stem + ending))
        return self.written[-1]

    def _series_tables(self, nowcast: xr.Dataset, series: list[Series]) -> dict[str, pd.DataFrame]:
        tables = {SERIES_ENDINGS[each.places.kind]: each.table(nowcast) for each in series}
        if self.settings.member_series:
            tables["-members.csv"] = pd.concat([each.member_table(nowcast) for each in series])
        return tables
