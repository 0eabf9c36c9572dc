"""One case as a table of maps: the observation and each model, at a few lead times."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from raincast.errors import ConfigError
from raincast.radar.units import Field
from raincast.reporting import land
from raincast.reporting.maps import DRY, LAND, MapSeries, plain
from raincast.reporting.plotting import FONT_PT, PAGE_HEIGHT, Chart, figure_width, paged
from raincast.reporting.results import Results

# In inches: the margin, the room for the headings and for the colour scale, and between maps.
LEFT, TOP, BOTTOM, GAP = 0.04, 0.36, 0.48, 0.04
MAP_WIDTH = 1.6
LETTERS_PER_INCH = 15


def case_charts(
    heading: tuple[str, str, str],
    fields: Mapping[str, Field],
    results: Results,
    latest: Field | None,
    crop: Sequence[int] | None,
) -> Iterator[Chart]:
    """Draw a row for each of `fields` (steps, y, x), and a column for each of a few lead times.

    Args:
        heading: The name, the title and the caption, which says when the forecast was issued.
        fields: The observation, which heads every page, and the forecasts, by name.
        results: The evaluation, for its grid, its unit and its lead times.
        latest: The last input frame, if it is known.
        crop: Draw only [first row, first column, rows, columns], counted from the north-west.
    """
    window = crop_window(crop, next(iter(fields.values())).shape[1:])
    grid, unit = results.grid and results.grid.cut(*window), results.unit
    first, *others = (MapSeries(k, x[:, *window], (), grid, unit=unit) for k, x in fields.items())
    before = None if latest is None else MapSeries("", latest[None, *window], (), grid, unit=unit)
    steps = list(results.cases.leads)
    count = min(max(round(figure_width() / MAP_WIDTH) - 1, 2), len(steps))
    places = np.unique(np.linspace(0, len(steps), count + 1)[1:].round().astype(int)) - 1
    leads = {steps[place]: results.cases.leads[steps[place]] for place in places}
    rows, columns = first.fields.shape[1:]
    height_km, width_km = grid.sides_km if grid else (1, 1)
    across = min((figure_width() - LEFT) / (count + 1) - GAP, MAP_WIDTH)
    size = (across, across * np.clip(rows * height_km / (columns * width_km), 0.3, 2))
    each = max(int((PAGE_HEIGHT - TOP - BOTTOM) / (size[1] + GAP)) - 1, 1)
    parts = [others[start : start + each] for start in range(0, len(others), each)]
    return paged(heading, (_figure([first, *x], before, leads, size, heading[2]) for x in parts))


def _figure(
    series: Sequence[MapSeries],
    before: MapSeries | None,
    leads: Mapping[int, float],
    size: tuple[float, float],
    issued: str,
) -> Figure:
    (across, down), width, grid = size, figure_width(), series[0].grid
    height = TOP + len(series) * (down + GAP) + BOTTOM
    figure, lines = Figure((width, height)), land.lines(grid)
    rows, columns = series[0].fields.shape[1:]

    def panel(row: int, column: int) -> Any:
        left, bottom = LEFT + column * (across + GAP), height - TOP - down - row * (down + GAP)
        place = (left / width, bottom / height, across / width, down / height)
        limits: Any = {"xlim": (-0.5, columns - 0.5), "ylim": (rows - 0.5, -0.5)}
        return figure.add_axes(place, xticks=[], yticks=[], **limits)

    def draw(axis: Any, each: MapSeries, step: int, title: str) -> None:
        extent = (*axis.get_xlim(), *axis.get_ylim())
        axis.imshow(each.picture(step), extent=extent, aspect="auto", interpolation="none")
        axis.add_collection(LineCollection(lines, colors=LAND, linewidths=0.4), autolim=False)
        axis.set_title(title, fontsize=FONT_PT, y=1, pad=3)

    for row, each in enumerate(series):
        for column, (step, lead_min) in enumerate(leads.items(), start=1):
            draw(panel(row, column), each, step, "" if row else f"+{lead_min:g} min")
        axis = panel(row, 0)
        if not row and before:
            draw(axis, before, 0, "last input")
            _scale_bar(axis, columns, grid.sides_km[1] if grid else 1)
        else:
            axis.set_axis_off()
            name = textwrap.fill(each.name, int(across * LETTERS_PER_INCH) + 1, max_lines=4)
            axis.text(columns - 1, rows / 2, plain(name), ha="right", va="center", size=FONT_PT)
    figure.text(
        LEFT / width, 1 - 0.02 / height, plain(f"{issued}. Top: observed"), va="top", size=FONT_PT
    )
    levels, colours = series[0].scale
    colour_map = ListedColormap([DRY, *colours])
    scale = ScalarMappable(BoundaryNorm(levels, colour_map.N, extend="both"), colour_map)
    bar_width = min(width - LEFT - 0.1, 3.5)
    place = (
        (width + LEFT - bar_width) / 2 / width,
        0.35 / height,
        bar_width / width,
        0.08 / height,
    )
    bar = figure.colorbar(scale, figure.add_axes(place), orientation="horizontal", ticks=levels)
    bar.ax.set_xticklabels([f"{level:g}" for level in levels], fontsize=FONT_PT - 1)
    bar.set_label(f"{series[0].label}; grey is no data", fontsize=FONT_PT - 1, labelpad=1)
    return figure


def _scale_bar(axis: Any, columns: int, cell_km: float) -> None:
    """Mark a round length of up to a third of the map's width."""
    km = max(
        x * 10.0**n for x in (1, 2, 5) for n in range(-2, 4) if x * 10.0**n <= columns * cell_km / 3
    )
    look = {"pad": 0.2, "sep": 2, "fontproperties": FontProperties(size=FONT_PT - 2)}
    bar = AnchoredSizeBar(axis.transData, km / cell_km, f"{km:g} km", "lower left", **look)
    bar.patch.set(alpha=0.8, linewidth=0)
    axis.add_artist(bar)


def crop_window(crop: Sequence[int] | None, shape: Sequence[int]) -> tuple[slice, slice]:
    """Return the rows and columns of `crop`, or refuse one that is not on a grid of `shape`."""
    if crop is None:
        return slice(None), slice(None)
    if len(crop) != 4 or min(crop[2:]) < 2 or not all(0 <= crop[n] < shape[n] - 1 for n in (0, 1)):
        raise ConfigError(
            f"crop={list(crop)} must be [first row, first column, rows, columns], inside the "
            f"{shape[0]} x {shape[1]} cells."
        )
    return slice(crop[0], crop[0] + crop[2]), slice(crop[1], crop[1] + crop[3])
