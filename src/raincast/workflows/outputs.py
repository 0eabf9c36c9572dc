"""Write all that `predict` makes of a nowcast: its file, its time series and its viewer."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from raincast.errors import ConfigError
from raincast.machine.files import write_atomically
from raincast.machine.memory import require_memory
from raincast.nowcasting.forecaster import Forecaster
from raincast.nowcasting.inputs import Inputs
from raincast.nowcasting.pipeline import Nowcast
from raincast.products import nowcast_files
from raincast.products.nowcast_files import MEMBER_AXIS, MEMBERS
from raincast.products.outlines import read_outlines
from raincast.products.places import Places
from raincast.products.points import read_points
from raincast.products.series import PROBABILITY, Series
from raincast.products.spreadsheets import write_csv
from raincast.radar.frame import RATE
from raincast.radar.grid import Grid
from raincast.radar.times import show_time
from raincast.radar.units import Field
from raincast.runs.settings import PredictSettings
from raincast.workflows.output_names import dated, require_free

log = logging.getLogger(__name__)

SERIES_ENDINGS = {"point": ".csv", "area": "-areas.csv"}
GEOTIFF = (".tif", ".tiff")


class Outputs:
    """The outputs of one `predict` command.

    Members go to the file one lead time after another, and into the returned Dataset only if it
    `keeps_members`.
    """

    def __init__(self, settings: PredictSettings, model: Forecaster, keeps_members: bool) -> None:
        self.settings, self.keeps_members = settings, keeps_members
        self.model, self.digest = model.info, model.weights_digest()
        self.placed: dict[Grid, list[Places]] = {}
        self.written_thresholds: tuple[float, ...] = ()
        if settings.thresholds:
            self.written_thresholds = self.model.require_thresholds(sorted(settings.thresholds))
        elif settings.probabilities or not model.gives_rate:
            self.written_thresholds = self.model.thresholds
        for key in ("animation", "page"):
            if getattr(settings, key) and not model.gives_rate:
                raise ConfigError(
                    f"{key}=true needs a rain rate, and this model gives probabilities."
                )
        if settings.members and str(settings.output).lower().endswith(GEOTIFF):
            raise ConfigError("A GeoTIFF cannot hold members. Name an output that ends in .nc.")
        if settings.totals and not settings.members:
            raise ConfigError("The chance of `totals` needs an ensemble. Set members=20.")
        if settings.output is None and (settings.areas or settings.page):
            raise ConfigError("areas= and page=true write files beside the output. Name one.")

    def places(self, grid: Grid) -> list[Places]:
        """Return the points and areas on `grid`.

        They are worked out once, however many nowcasts follow.
        """
        if grid not in self.placed:
            settings, places = self.settings, []
            if points := settings.points:
                if isinstance(points, str):
                    points = read_points(points, settings.points_encoding)
                places.append(Places.of_points(nowcast_files.locate_points(points, grid), grid))
            if settings.areas:
                choices = {"crs": settings.areas_crs, "layer": settings.areas_layer}
                outlines = read_outlines(settings.areas, grid, name=settings.area_name, **choices)
                places.append(Places.of_areas(outlines, grid, settings.areas))
            self.placed[grid] = places
        return self.placed[grid]

    def thresholds(self) -> tuple[float, ...]:
        """Return the rain rates whose exceedance probabilities any output shows."""
        rates, heavy = self.written_thresholds, self.settings.heavy_rate
        is_mapped = self.settings.page and not self.settings.members
        is_given = self.model.any_thresholds or heavy in self.model.thresholds
        return (*rates, heavy) if is_mapped and is_given and heavy not in rates else rates

    def make(
        self, forecast: Nowcast, frames: xr.DataArray, grid: Grid, inputs: Inputs
    ) -> xr.Dataset:
        """Write the `forecast` that was made from the `inputs` of `frames`, and return it."""
        settings, drawn = self.settings, forecast.members
        series = [Series(each, settings.quantiles, settings.totals) for each in self.places(grid)]
        info = replace(self.model, thresholds=self.thresholds())
        nowcast = nowcast_files.as_dataset(forecast, info, inputs, grid, self.digest)
        shape, kept = (settings.members, settings.steps, *grid.shape), None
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
        leads = map(noted, range(settings.steps), drawn or ())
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
            if settings.page:
                from raincast.reporting.page import write_page

                risk = (heavy.mean(axis=0) if drawn else None, settings.heavy_rate)
                write_page(path.with_suffix(".html"), frames, shown, grid, series, *risk)
        if kept is not None:
            axes = (MEMBER_AXIS, "time", "y", "x")
            nowcast[MEMBERS] = (axes, kept, nowcast_files.member_attributes(nowcast))
        return nowcast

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
        for each, table_path in zip(series, beside, strict=True):
            write_csv(each.table(nowcast), table_path)
        title = f"{self.model.label}, issued {show_time(issued)} UTC"
        if self.settings.animation:
            from raincast.reporting.maps import animation_gif

            fields = {self.model.label: nowcast[RATE].values}
            gif = animation_gif(fields, nowcast.attrs["step_min"], grid=grid, issued=issued)
            write_atomically(path.with_suffix(".gif"), gif)
        log.info("Wrote %s: %s", path, title)
        return path
