"""Panels of curves, with each model in the same colour everywhere."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from raincast.reporting.maps import plain

# Okabe and Ito's colours, which colour-blind readers can tell apart.
OKABE_ITO = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#777777")
COLOURS = (*OKABE_ITO, "#882255", "#999933", "#332288")  # and three of Paul Tol's
MARKERS = "osD^vPX*"
LEAD = "lead time, min"
ONE_MEMBER = ", one member"
FONT_PT = 8
WIDTH_CM = 18  # of a journal's two columns
# In inches: a figure fits on A4 or letter paper, with its legend and caption.
PAGE_HEIGHT = 22 / 2.54
# In inches: the range of a panel's width with its labels, and the room for those.
LEAST_PANEL_WIDTH, LARGEST_PANEL_WIDTH = 1.6, 4.2
BESIDE, ABOVE, BELOW = 0.46, 0.24, 0.36

_width = ContextVar("width", default=WIDTH_CM / 2.54)
_models: ContextVar[Sequence[str]] = ContextVar("models", default=())


@dataclass
class Chart:
    """A figure of the report; `name` is also its file's."""

    name: str
    title: str
    caption: str
    figure: Figure


def model_styles(scores: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """Give each model in `scores` a colour and a marker. Its single members are dashed."""
    present = list(scores["model"].unique())
    names = list(dict.fromkeys([*_models.get(), *present]))
    styles: dict[str, dict[str, Any]] = {
        name: {"color": COLOURS[n % len(COLOURS)], "marker": MARKERS[n % len(MARKERS)], "ms": 2.5}
        for n, name in enumerate(name for name in names if not name.endswith(ONE_MEMBER))
    }
    for name in names:
        if name not in styles:
            of_model = styles.get(name.removesuffix(ONE_MEMBER), {"color": "black"})
            styles[name] = {**of_model, "linestyle": "--"}
    return {name: style for name, style in styles.items() if name in present}


@contextmanager
def drawn_at(width_cm: float, models: Sequence[str] = ()) -> Iterator[None]:
    """Make the figures inside the block so wide, with the colours in the order of `models`.

    Their text keeps its size.
    """
    token, of_models = _width.set(width_cm / 2.54), _models.set(models)
    settings = {"font.size": FONT_PT, "lines.linewidth": 1.1, "axes.linewidth": 0.6}
    # Else matplotlib measures all labels of a panel to place its title, which is most of its work.
    settings |= {"axes.titley": 1.0, "axes.titlepad": 4}
    try:
        with matplotlib.rc_context(settings):  # type: ignore[arg-type]
            yield
    finally:
        _width.reset(token)
        _models.reset(of_models)


def figure_width() -> float:
    """Return the width of figures in inches."""
    return _width.get()


def pages(
    items: Sequence[Any], columns: int = 3, *, height: float = 1.2, left: float = 0
) -> list[Any]:
    """Divide `items` evenly among figures that fit on a page, with a panel for each item."""
    columns, height = _layout(len(items), columns, height, left)
    rows = -(-len(items) // columns)
    count = -(-rows // max(int(PAGE_HEIGHT / (height + ABOVE + BELOW)), 1))
    each = -(-rows // max(count, 1)) * columns
    return [items[first : first + each] for first in range(0, len(items), max(each, 1))]


def paged(heading: tuple[str, str, str], figures: Iterable[Figure]) -> Iterator[Chart]:
    """Make a chart of each of `figures`, which share the name, title and caption of `heading`."""
    name, title, caption = heading
    for number, figure in enumerate(figures, 1):
        is_first = number == 1
        yield Chart(
            name if is_first else f"{name}.page{number}",
            title if is_first else f"{title}, continued",
            caption,
            figure,
        )


def _layout(count: int, columns: int, height: float, left: float) -> tuple[int, float]:
    """Return how many columns fit, and how high a panel then is."""
    columns = max(min(columns, count, int((figure_width() - left) / LEAST_PANEL_WIDTH)), 1)
    return columns, max(height, min(figure_width() / columns / 2.2, 2))


def panel_grid(
    count: int, columns: int = 3, *, height: float = 1.2, left: float = 0
) -> tuple[Figure, list[Axes]]:
    """Make a figure with `count` panels, in rows of up to `columns`, or of as many as fit.

    Each panel is `height` inches high, and the first column has `left` more inches for its labels.
    """
    width = figure_width()
    columns, height = _layout(count, columns, height, left)
    rows = -(-count // columns)
    across, down = min((width - left) / columns, LARGEST_PANEL_WIDTH), height + ABOVE + BELOW
    figure = Figure((width, rows * down))
    start = left + (width - left - columns * across) / 2
    axes = []
    for row, column in (divmod(place, columns) for place in range(count)):
        x, y = start + column * across + BESIDE, (rows - 1 - row) * down + BELOW
        place = (
            x / width,
            y / (rows * down),
            (across - BESIDE - 0.1) / width,
            height / (rows * down),
        )
        axis = figure.add_axes(place)
        axis.grid(alpha=0.25, linewidth=0.5)
        axis.tick_params(labelsize=FONT_PT - 1, length=2, pad=2)
        axis.locator_params(nbins=4)
        axis.ticklabel_format(useOffset=False, scilimits=(-7, 5))
        axis.spines[["top", "right"]].set_visible(False)
        axis.xaxis.set_label_coords(0.5, -0.19 / height)
        axes.append(axis)
    return figure, axes


def add_legend(figure: Figure, styles: Mapping[str, Mapping[str, Any]]) -> None:
    """Put one legend of the models above all panels, and make room for it."""
    handles = [Line2D([], [], label=plain(name), **style) for name, style in styles.items()]
    widest = 0.45 + 0.062 * max(map(len, map(str, styles)))  # in inches
    columns = max(int(figure.get_figwidth() // widest), 1)
    before = figure.get_figheight()
    figure.set_figheight(before + 0.08 + 0.16 * -(-len(styles) // columns))
    for axis in figure.axes:
        x, y, width, height = axis.get_position().bounds
        shrunk = before / figure.get_figheight()
        axis.set_position((x, y * shrunk, width, height * shrunk))
    spacing = {"borderaxespad": 0, "columnspacing": 1, "labelspacing": 0.3, "handlelength": 1.6}
    figure.legend(
        handles=handles,
        loc="upper center",
        ncols=columns,
        frameon=False,
        fontsize=FONT_PT,
        **spacing,
    )


def curves(
    heading: tuple[str, str, str],
    panels: Mapping[str, pd.DataFrame],
    styles: Mapping[str, Mapping[str, Any]],
    *,
    x: str = "lead_min",
    label: str = LEAD,
    columns: int = 3,
) -> Iterator[Chart]:
    """Draw a panel for each titled table, with a line of "value" over `x` for each model.

    Where a table has "low" and "high", a band shows that interval. There is a chart for each
    page, and none if there is no panel. `heading` holds their name, title and caption.
    """
    parts = pages(list(panels.items()), columns)
    return paged(heading, (_curves(dict(part), styles, x, label, columns) for part in parts))


def _curves(
    panels: Mapping[str, pd.DataFrame], styles: Mapping[str, Any], x: str, label: str, columns: int
) -> Figure:
    figure, axes = panel_grid(len(panels), columns)
    for axis, (title, table) in zip(axes, panels.items(), strict=True):
        for name, rows in table.groupby("model", sort=False):
            style, places = styles[str(name)], rows[x].to_numpy()
            axis.plot(places, rows["value"].to_numpy(), **style)
            if x == "lead_min" and "low" in rows and rows["low"].notna().any():
                band = (places, rows["low"].to_numpy(), rows["high"].to_numpy())
                axis.fill_between(*band, color=style["color"], alpha=0.13, linewidth=0)
        axis.set_title(title, fontsize=FONT_PT)
        axis.set_xlabel(label, fontsize=FONT_PT - 1)
    shown = {name for table in panels.values() for name in table["model"].unique()}
    add_legend(figure, {name: style for name, style in styles.items() if name in shown})
    return figure


def rows_of(scores: pd.DataFrame, *metrics: str) -> pd.DataFrame:
    """Return the rows of these `metrics` that have a value."""
    return scores[scores["metric"].isin(metrics) & scores["value"].notna()]


def titled(table: pd.DataFrame, pattern: str, *keys: str) -> dict[str, pd.DataFrame]:
    """Split `table` by `keys`, and name each part by filling them into `pattern`."""
    groups = table.groupby(list(keys), sort=False)
    return {pattern.format(*labels): rows for labels, rows in groups}
