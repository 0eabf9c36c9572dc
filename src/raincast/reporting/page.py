"""The HTML viewer: a nowcast as one page that works offline."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from raincast.machine.files import write_atomically
from raincast.places.rules import Outlook
from raincast.places.series import PROBABILITY, Series
from raincast.radar.frame import RATE
from raincast.radar.grid import Grid
from raincast.radar.times import show_time
from raincast.radar.units import Field
from raincast.reporting import land, maps
from raincast.reporting.html import data_url, rendered
from raincast.reporting.maps import CHANCE_COLOURS, CHANCES
from raincast.reporting.place_cards import level_colours, place_cards

# Around the places, the map shows as far as rain may come from.
MARGIN_KM = 80
BARS_KM = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000)
SHOWN_MIN = 60


def write_page(
    path: Path,
    frames: xr.DataArray,
    nowcast: xr.Dataset,
    grid: Grid,
    series: Sequence[Series],
    chance: Field | None,
    heavy_rate: float,
    outlook: Outlook | None = None,
    *,
    refreshes: bool = False,
    stale_min: float | None = None,
) -> None:
    """Write the viewer.

    Args:
        path: The file to write.
        frames: The observations up to forecast time.
        nowcast: The forecast.
        grid: The grid of both.
        series: The time series of the points and areas, if there are any.
        chance: The fraction of members that reach `heavy_rate` at any lead time, or None.
        heavy_rate: The rate in mm/h whose probability is mapped.
        outlook: The rules of warnings and the rain that they count, if there are any.
        refreshes: The page loads itself again from time to time.
        stale_min: The age, by the reader's clock, from which the page says that it is stale.
    """
    issued: Any = nowcast["forecast_reference_time"].values[()]
    view = _view(grid, series)
    past = frames.sel(time=frames["time"] >= issued - np.timedelta64(SHOWN_MIN, "m"))
    fields = [*past, *nowcast[RATE]]
    minutes = [float((x["time"].values - issued) / np.timedelta64(1, "m")) for x in fields]
    labels = [
        f"{show_time(x['time'].values[()])[-5:]} "
        + (f"forecast +{m:g} min" if m > 0 else "observed")
        for x, m in zip(fields, minutes, strict=True)
    ]
    chance, caption = _risk(nowcast, chance, heavy_rate)
    rows, columns = (part.stop - part.start for part in view)
    height_km, width_km = grid.sides_km
    bar_km = max(km for km in BARS_KM if km <= max(columns * width_km / 4, 1))
    page = rendered(
        "page.html",
        title=f"Nowcast of {show_time(issued)} UTC",
        model=nowcast.attrs["model"],
        members=max((len(places.leads[0]) for places in series if places.leads), default=0),
        warning=nowcast.attrs.get("warning"),
        pictures=[data_url(maps.map_png(field.values[view])) for field in fields],
        labels=labels,
        now=len(past) - 1,
        rain_scale=maps.legend(maps.RAIN_COLOURS, maps.LEVELS, "dry"),
        chance=data_url(maps.map_png(chance[view], CHANCES, CHANCE_COLOURS)),
        chance_caption=caption,
        chance_scale=maps.legend(CHANCE_COLOURS, [f"{c:.0%}" for c in CHANCES], "less"),
        box=f"{view[1].start - 0.5} {view[0].start - 0.5} {columns} {rows}",
        land=land.svg_lines(grid),
        aspect=columns * width_km / (rows * height_km),
        bar={"km": bar_km, "percent": 100 * bar_km / (columns * width_km)},
        places=place_cards(series, nowcast, outlook),
        colours=level_colours(outlook.rules.levels if outlook else []),
        nan=np.nan,
        desk={
            "issued": np.datetime_as_string(issued, "s", "UTC"),
            "bar_km": bar_km,
            "refreshes": refreshes,
            "stale_min": stale_min,
        },
        last_min=minutes[-1],
    )
    write_atomically(path, page)


def _view(grid: Grid, series: Sequence[Series]) -> tuple[slice, slice]:
    """Return the rows and columns around the places, or the whole grid if there are none."""
    if not series:
        return slice(0, grid.rows), slice(0, grid.columns)
    cells = np.unravel_index(np.concatenate([one.places.cells for one in series]), grid.shape)
    rows, columns = (
        slice(max(int(x.min() - MARGIN_KM / km), 0), min(int(x.max() + MARGIN_KM / km) + 1, side))
        for x, km, side in zip(cells, grid.sides_km, grid.shape, strict=True)
    )
    return rows, columns


def _risk(nowcast: xr.Dataset, chance: Field | None, rate: float) -> tuple[Field, str]:
    """Return the map of the probability of heavy rain, and its caption."""
    missing, heavy = (
        np.where(np.isnan(nowcast[RATE].values[0]), np.nan, 0),
        f"{rate:g} mm/h or more",
    )
    if chance is not None:
        return chance + missing, f"The fraction of the members that bring {heavy} at some time."
    if PROBABILITY in nowcast and rate in nowcast["threshold"]:
        highest = nowcast[PROBABILITY].sel(threshold=rate).values.max(axis=0)
        return highest, f"The highest chance of {heavy} at any one time."
    reached = (nowcast[RATE].values >= rate).any(axis=0) + missing
    return reached.astype(
        np.float32
    ), f"Where the forecast brings {heavy}. Without members, it says only yes or no."
