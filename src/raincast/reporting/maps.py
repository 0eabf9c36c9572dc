"""Rain on a radar colour scale that shows no data apart from dry."""

import io
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm, ListedColormap, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image

from raincast.radar.grid import Grid
from raincast.radar.score_units import UNITS
from raincast.radar.times import show_time
from raincast.radar.units import Field
from raincast.reporting import land

LEVELS = (0.1, 0.5, 1, 2, 5, 10, 15, 30, 60)
RAIN_COLOURS = (
    "#c6e3f7", "#7dbbe8", "#2f7fd0", "#35b06a", "#e8dc2e",
    "#f59a23", "#e3391f", "#a31458", "#5a189a",
)  # fmt: skip
CHANCES = (0.05, 0.1, 0.2, 0.4, 0.6, 0.8)
CHANCE_COLOURS = ("#fde9c4", "#fbc778", "#f59a3c", "#e2571e", "#b01e1e", "#5e0b32")
DRY, NO_DATA, LAND = "#ffffff", "#b4b4b4", "#3d4650"
LARGEST_SIDE = 600  # in pixels


class MapSeries(NamedTuple):
    """One named series of maps.

    Attributes:
        name: Its title.
        fields: Rain rates in mm/h or probabilities, as (time, y, x) with row 0 north.
        captions: What to write above each field, such as its valid time.
        grid: The fields' grid, if it is known.
        is_probability: Whether the fields are probabilities.
        unit: The name of the fields' `ScoreUnit`, if they are a benchmark's and not in mm/h.
    """

    name: str
    fields: Field
    captions: Sequence[str]
    grid: Grid | None = None
    is_probability: bool = False
    unit: str | None = None

    @property
    def label(self) -> str:
        """What its colour scale shows."""
        if self.unit:
            return f"{UNITS[self.unit].quantity}, {UNITS[self.unit].label}"
        return "probability" if self.is_probability else "rain rate, mm/h"

    @property
    def scale(self) -> tuple[Sequence[float], Sequence[str]]:
        """The levels and the colours of its colour scale."""
        if self.is_probability:
            return CHANCES, CHANCE_COLOURS
        return UNITS[self.unit].levels if self.unit else LEVELS, RAIN_COLOURS

    def picture(self, index: int) -> Any:
        """Return one field as RGB pixels."""
        levels, colours = self.scale
        palette = 255 * np.array([to_rgb(colour) for colour in (DRY, *colours, NO_DATA)])
        return palette.round().astype(np.uint8)[colour_classes(self.fields[index], levels)]


class MapFigure(Figure):
    """A matplotlib Figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(content := io.BytesIO(), format="png", dpi=110)
        return content.getvalue()


def plain(text: object) -> str:
    """Keep matplotlib from reading a user's name as a formula, or hiding it from the legend."""
    return str(text).replace("$", r"\$").replace("_", "\u200b_", str(text).startswith("_"))


def colour_classes(rate: Field, levels: Sequence[float] = LEVELS) -> Any:
    """Give each pixel its class. A large grid shows each block's highest, so no storm is lost."""
    classes = np.where(np.isnan(rate), -1, np.digitize(rate, np.array(levels, np.float32)))
    for axis in (0, 1):
        starts = np.arange(0, rate.shape[axis], -(-max(rate.shape) // LARGEST_SIDE))
        classes = np.maximum.reduceat(classes, starts, axis)
    return (classes % (len(levels) + 2)).astype(np.uint8)


def legend(
    colours: Sequence[str], labels: Sequence[object], lowest: str
) -> list[tuple[str, object]]:
    """Return the colours and labels of a page's colour scale, whose white is called `lowest`."""
    return [(NO_DATA, "no data"), (DRY, lowest), *zip(colours, labels, strict=True)]


def map_png(
    rate: Field, levels: Sequence[float] = LEVELS, colours: Sequence[str] = RAIN_COLOURS
) -> bytes:
    """Encode one field (y, x) as a PNG with a pixel for each cell, for a page."""
    picture = Image.fromarray(colour_classes(rate, levels))
    picture.putpalette(bytes.fromhex("".join((DRY, *colours, NO_DATA)).replace("#", "")))
    return _png(picture)


def grey_png(rate: Field, values: Any) -> bytes:
    """Encode the number of the nearest of `values` as each pixel's grey. One more is no data."""
    return _png(Image.fromarray(colour_classes(rate, (values[1:] + values[:-1]) / 2)))


def _png(picture: Image.Image) -> bytes:
    content = io.BytesIO()
    picture.save(content, "PNG")
    return content.getvalue()


def caption(valid: np.datetime64 | None, lead_min: float | None) -> str:
    """Say when a field is valid, as far as that is known."""
    parts = [] if valid is None else [f"{show_time(valid)} UTC"]
    return ", ".join(parts + ([] if lead_min is None else [f"+{lead_min:g} min"]))


def draw(rows: Sequence[Sequence[tuple[MapSeries, int]]], size: float) -> Figure:
    """Draw a table of maps, each a series and the index of its field, about `size` inches wide."""
    first, columns = rows[0][0][0], max(map(len, rows))
    height = size * min(max(first.fields.shape[1] / first.fields.shape[2], 0.4), 2) + 0.6
    scales = {series.is_probability: series for maps in rows for series, _ in maps}
    width = (size + 0.45) * columns + 0.9 * len(scales)
    figure = MapFigure((width, height * len(rows) + 0.9), layout="compressed")
    for row, maps in enumerate(rows):
        for column, (series, index) in enumerate(maps):
            axis = figure.add_subplot(len(rows), columns, row * columns + column + 1)
            _draw_map(axis, series, index, size)
            if row < len(rows) - 1:
                axis.set_xlabel("")
            if column:
                axis.set_ylabel("")
    axes = list(figure.axes)
    bar: dict[str, Any] = {"shrink": min(1, 1.5 / len(rows)), "aspect": 30, "pad": 0.015}
    for series in scales.values():
        levels, colours = series.scale
        colour_map = ListedColormap([DRY, *colours])
        scale = ScalarMappable(BoundaryNorm(levels, colour_map.N, extend="both"), colour_map)
        figure.colorbar(scale, ax=axes, label=series.label, ticks=levels, format="%g", **bar)
    key = [Patch(facecolor=NO_DATA, edgecolor="0.4", label="no data")]
    figure.legend(handles=key, loc="outside lower right", frameon=False, fontsize=8)
    return figure


def _draw_map(axis: Axes, series: MapSeries, index: int, width: float) -> None:
    rows, columns = series.fields.shape[1:]
    grid, labels, unit = series.grid or Grid(rows, columns, 1, 1), ("column", "row"), 1.0
    if series.grid and grid.in_degrees:
        rotated = "rotated " if grid.is_rotated else ""
        labels = (f"{rotated}longitude, °", f"{rotated}latitude, °")
    elif series.grid:
        labels, unit = ("km", "km"), 1000.0
    size = np.array([grid.dx, -grid.dy]) / unit
    # Without a place, distances count from the south-west corner.
    origin = np.array([grid.west, grid.north]) / unit if grid.crs else size * (0.5, 0.5 - rows)
    (left, top), (right, bottom) = origin + size * np.array([[0, 0], [columns, rows]]) - size / 2
    aspect = grid.dx / grid.dy * grid.sides_km[0] / grid.sides_km[1] if grid.in_degrees else 1
    extent = (left, right, bottom, top)
    axis.imshow(series.picture(index), extent=extent, aspect=aspect, interpolation="nearest")
    lines = [origin + size * line for line in land.lines(series.grid)]
    axis.add_collection(LineCollection(lines, colors=LAND, linewidths=0.5), autolim=False)
    _set_title(axis, series, index, width)
    axis.set_xlabel(labels[0], fontsize=8)
    axis.set_ylabel(labels[1], fontsize=8)
    axis.tick_params(labelsize=7, length=2)
    axis.locator_params(nbins=5)


def _set_title(axis: Axes, series: MapSeries, index: int, width: float) -> None:
    """Write a map's name and caption in lines that are no wider than its `width` in inches."""
    points = 9 if width >= 2.4 else 7
    letters = max(int(width * 120 / points), 8)
    caption = series.captions[index]
    parts = [series.name, *([caption] if len(caption) <= letters else caption.split(", "))]
    lines = [line for part in parts for line in textwrap.wrap(part, letters)]
    axis.set_title(plain("\n".join(lines)), fontsize=points)


def series_of(
    fields: Mapping[str, Field],
    step_min: float,
    grid: Grid | None,
    issued: np.datetime64 | None,
    unit: str | None = None,
) -> list[MapSeries]:
    """Make map series of forecasts (steps, y, x), by name, that were all `issued` at one time."""
    leads = step_min * np.arange(1, len(next(iter(fields.values()))) + 1)
    # The made-up times of separate events lie before any radar, and are not shown.
    dated = issued is not None and issued > np.datetime64("1940")
    times = [issued + np.timedelta64(round(60 * x), "s") if dated else None for x in leads]  # type: ignore[operator]
    captions = list(map(caption, times, leads))
    return [MapSeries(name, rate, captions, grid, unit=unit) for name, rate in fields.items()]


def panels(
    fields: Mapping[str, Field],
    step_min: float,
    leads: Sequence[int] = (),
    *,
    size: float = 2.6,
    grid: Grid | None = None,
    issued: np.datetime64 | None = None,
    unit: str | None = None,
) -> Figure:
    """Draw a column for each of `fields` (steps, y, x), and a row for each of `leads`."""
    all_series = series_of(fields, step_min, grid, issued, unit)
    steps = len(all_series[0].fields)
    leads = leads or sorted({1, (steps + 1) // 2, steps})
    return draw([[(series, lead - 1) for series in all_series] for lead in leads], size)


def gif(all_series: Sequence[MapSeries], seconds: float = 0.35) -> bytes:
    """Animate `all_series` side by side, showing each field for so many `seconds`."""
    size = 2.8 if all_series[1:] else 5.5
    figure = draw([[(series, 0) for series in all_series]], size)
    pictures = []
    canvas = FigureCanvasAgg(figure)
    for index in range(len(all_series[0].fields)):
        for axis, series in zip(figure.axes, all_series, strict=False):
            axis.images[0].set_data(series.picture(index))
            _set_title(axis, series, index, size)
        canvas.draw()
        figure.set_layout_engine("none")
        pictures.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    content, timing = io.BytesIO(), {"duration": round(1000 * seconds), "loop": 0}
    pictures[0].save(content, "GIF", save_all=True, append_images=pictures[1:], **timing)
    return content.getvalue()


def animation_gif(
    fields: Mapping[str, Field],
    step_min: float,
    *,
    grid: Grid | None = None,
    issued: np.datetime64 | None = None,
    unit: str | None = None,
) -> bytes:
    """Animate forecasts (steps, y, x), by name, side by side."""
    return gif(series_of(fields, step_min, grid, issued, unit))
