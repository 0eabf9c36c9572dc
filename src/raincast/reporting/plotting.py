"""Panels of curves, with each model in the same colour everywhere."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from raincast.reporting.maps import plain

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#777777")
MARKERS = "osD^vPX*"
LEAD = "lead time, min"


@dataclass
class Chart:
    """A figure of the report; `name` is also its file's."""

    name: str
    title: str
    caption: str
    figure: Figure


def model_styles(scores: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """Give each model in `scores` a colour and a marker."""
    return {
        name: {"color": COLOURS[n % len(COLOURS)], "marker": MARKERS[n % len(MARKERS)], "ms": 3}
        for n, name in enumerate(scores["model"].unique())
    }


def panel_grid(count: int, columns: int = 3) -> tuple[Figure, list[Axes]]:
    """Make a figure with `count` panels, in rows of up to `columns`."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure((max(3.1 * columns, 5), 2.4 * rows + 0.6), layout="constrained")
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for axis in axes:
        axis.grid(alpha=0.25)
        axis.tick_params(labelsize=8)
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def add_legend(figure: Figure, styles: Mapping[str, Mapping[str, Any]]) -> None:
    """Put one legend of the models above all panels."""
    handles = [Line2D([], [], label=plain(name), **style) for name, style in styles.items()]
    widest = max(1.8, 0.6 + 0.08 * max(map(len, map(str, styles))))  # in inches
    columns = max(int(figure.get_figwidth() // widest), 1)
    figure.set_figheight(figure.get_figheight() + 0.22 * ((len(styles) - 1) // columns))
    figure.legend(handles=handles, loc="outside upper center", ncols=columns, frameon=False)


def curves(
    panels: Mapping[str, pd.DataFrame],
    styles: Mapping[str, Mapping[str, Any]],
    *,
    x: str = "lead_min",
    label: str = LEAD,
    columns: int = 3,
) -> Figure:
    """Draw a panel for each titled table, with a line of "value" over `x` for each model."""
    figure, axes = panel_grid(len(panels), columns)
    for axis, (title, table) in zip(axes, panels.items(), strict=True):
        for name, rows in table.groupby("model", sort=False):
            axis.plot(rows[x], rows["value"], **styles[str(name)])
        axis.set_title(title, fontsize=9)
        axis.set_xlabel(label, fontsize=8)
    add_legend(figure, styles)
    return figure


def rows_of(scores: pd.DataFrame, *metrics: str) -> pd.DataFrame:
    """Return the rows of these `metrics` that have a value."""
    return scores[scores["metric"].isin(metrics) & scores["value"].notna()]


def titled(table: pd.DataFrame, pattern: str, *keys: str) -> dict[str, pd.DataFrame]:
    """Split `table` by `keys`, and name each part by filling them into `pattern`."""
    groups = table.groupby(list(keys), sort=False)
    return {pattern.format(*labels): rows for labels, rows in groups}
