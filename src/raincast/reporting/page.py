"""The HTML viewer: a nowcast as one page that works offline."""

import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from raincast.machine.files import write_atomically
from raincast.places.series import PROBABILITY, Series
from raincast.places.states import Warnings
from raincast.radar.frame import RATE, Frame
from raincast.radar.grid import Grid
from raincast.radar.times import show_time
from raincast.radar.units import Field, possible
from raincast.reporting import land, maps
from raincast.reporting.html import data_url, rendered
from raincast.reporting.maps import CHANCE_COLOURS, CHANCES
from raincast.reporting.place_cards import FEW_PLACES, FEW_TIMES, level_colours, place_cards

# Around the places, the map shows as far as rain may come from.
MARGIN_KM = 80
BARS_KM = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000)
SHOWN_MIN = 60
# The rates in mm/h that can be read under the pointer. A picture numbers them with one byte.
READABLE = np.r_[0:5:0.1, 5:10:0.2, 10:20:0.5, 20:100, 100:400:5, 400:2001:100].round(1)


def write_page(
    path: Path,
    frames: Sequence[Frame],
    nowcast: xr.Dataset,
    series: Sequence[Series],
    chance: Field | None,
    heavy_rate: float,
    warnings: Warnings | None = None,
    *,
    refreshes: bool = False,
    stale_min: float | None = None,
) -> None:
    """Write the viewer.

    Args:
        path: The file to write.
        frames: The observations up to forecast time.
        nowcast: The forecast.
        series: The time series of the points and areas, if there are any.
        chance: The fraction of members that reach `heavy_rate` at any lead time, or None.
        heavy_rate: The rate in mm/h whose probability is mapped.
        warnings: The warnings, if there are rules.
        refreshes: The page loads itself again when its file has been replaced.
        stale_min: The age, by the reader's clock, from which the page says that it is stale.
    """
    issued, grid = frames[-1].time, frames[-1].grid
    view = _view(grid, series)
    past = [frame for frame in frames if frame.time >= issued - np.timedelta64(SHOWN_MIN, "m")]
    fields = [x[view] for x in (*(possible(frame.rate) for frame in past), *nowcast[RATE].values)]
    times = np.array([*(frame.time for frame in past), *nowcast["time"].values], "datetime64[s]")
    minutes = ((times - issued) / np.timedelta64(1, "m")).tolist()
    clock = slice(11, 19 if (times.astype(int) % 60).any() else 16)
    labels = [
        f"{str(valid)[clock]} " + (f"forecast +{lead:g} min" if lead > 0 else "observed")
        for valid, lead in zip(times, minutes, strict=True)
    ]
    cards, rules = place_cards(series, nowcast, warnings)
    chart_times = nowcast.sizes["time"] + 1
    chart_times = chart_times if len(cards) <= FEW_PLACES else min(chart_times, FEW_TIMES)
    colours = level_colours(warnings.outlook.rules.levels if warnings else [])
    members = max((len(places.leads[0]) for places in series if places.leads), default=0)
    chance, caption = _risk(nowcast, chance, heavy_rate)
    rows, columns = (part.stop - part.start for part in view)
    height_km, width_km = grid.sides_km
    bar_km = max(km for km in BARS_KM if km <= max(columns * width_km / 4, 1))
    page = rendered(
        "page.html",
        title=f"Nowcast of {show_time(issued)} UTC",
        model=nowcast.attrs["model"],
        members=members,
        version=f"page-{time.time_ns()}",
        warning=nowcast.attrs.get("warning"),
        pictures=[data_url(maps.map_png(field)) for field in fields],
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
        places=cards,
        colours=colours,
        desk={
            "issued": np.datetime_as_string(issued, "s", "UTC"),
            "bar_km": bar_km,
            "refreshes": refreshes,
            "stale_min": stale_min,
            "last_min": minutes[-1],
            "members": members,
            "colours": colours,
            "rules": rules,
            "places": {f"{card['kind']} {card['name']}": card["details"] for card in cards},
            "chart_times": chart_times,
            "readable": READABLE.tolist(),
            "rates": [data_url(maps.grey_png(field, READABLE)) for field in fields],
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
