"""One case as a table of maps: the observation and each model, at a few lead times."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure

from raincast.errors import ConfigError
from raincast.radar.grid import Grid
from raincast.radar.units import Field
from raincast.reporting import land
from raincast.reporting.maps import DRY, LAND, MapSeries, plain
from raincast.reporting.plotting import FONT_PT, figure_width

# In inches: the room for the models' names, the lead times and the colour scale, and between maps.
LEFT, TOP, BOTTOM, GAP = 0.36, 0.2, 0.48, 0.04
MAP_WIDTH = 1.6
LETTERS_PER_INCH = 15


def case_figure(
    fields: Mapping[str, Field],
    step_min: float,
    grid: Grid | None,
    *,
    unit: str | None = None,
    crop: Sequence[int] | None = None,
) -> Figure:
    """Draw a row for each of `fields` (steps, y, x), and a column for each of a few lead times.

    Args:
        fields: The observation and the forecasts, by name.
        step_min: The time step.
        grid: The fields' grid, for coastlines.
        unit: The name of the fields' `ScoreUnit`, or None for mm/h.
        crop: Draw only [first row, first column, rows, columns], counted from the north-west.
    """
    steps, *shape = next(iter(fields.values())).shape
    window = crop_window(crop, shape)
    grid = grid and grid.cut(*window)
    series = [MapSeries(name, x[:, *window], (), grid, unit=unit) for name, x in fields.items()]
    width = figure_width()
    count = min(max(round(width / MAP_WIDTH), 3), steps)
    leads = np.unique(np.linspace(0, steps, count + 1)[1:].round().astype(int))
    rows, columns = series[0].fields.shape[1:]
    across = min((width - LEFT) / len(leads) - GAP, 2 * MAP_WIDTH)
    sides_km = grid.sides_km if grid else (1, 1)
    down = across * np.clip(rows * sides_km[0] / (columns * sides_km[1]), 0.3, 3)
    height = TOP + len(series) * (down + GAP) + BOTTOM
    figure = Figure((width, height))
    lines = land.lines(grid)
    for row, each in enumerate(series):
        for column, lead in enumerate(leads):
            left, bottom = LEFT + column * (across + GAP), height - TOP - down - row * (down + GAP)
            place = (left / width, bottom / height, across / width, down / height)
            axis = figure.add_axes(place, xticks=[], yticks=[])
            extent = (-0.5, columns - 0.5, rows - 0.5, -0.5)
            axis.imshow(each.picture(lead - 1), extent=extent, aspect="auto", interpolation="none")
            axis.add_collection(LineCollection(lines, colors=LAND, linewidths=0.4), autolim=False)
            if not row:
                axis.set_title(f"+{lead * step_min:g} min", fontsize=FONT_PT, y=1, pad=3)
            if not column:
                name = textwrap.fill(each.name, int(down * LETTERS_PER_INCH) + 1, max_lines=2)
                axis.set_ylabel(plain(name), fontsize=FONT_PT, labelpad=2)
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
