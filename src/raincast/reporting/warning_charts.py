"""The curve from which a user chooses a rule's chance."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from raincast.reporting.maps import plain
from raincast.reporting.plotting import (
    FONT_PT,
    Chart,
    add_legend,
    model_styles,
    paged,
    pages,
    panel_grid,
)

LABELLED_CHANCES = (0.1, 0.3, 0.5, 0.9)
POINT = ["false_alarms", "hits"]
HEIGHT = 1.8  # of a panel, in inches


def warning_charts(
    tables: Mapping[str, pd.DataFrame], groups: Mapping[str, str]
) -> Iterator[Chart]:
    """Draw hits against false alarms for each level, as means over the `groups` of seeds.

    `tables` holds the rows of "warning_curve" and of "warnings".
    """
    curve, at_rule = (
        tables[name]
        .replace({"model": dict(groups)})
        .groupby(["level", "model", *keys], sort=False)[[*POINT, "misses"]]
        .mean()
        .reset_index()
        for name, keys in (("warning_curve", ["chance"]), ("warnings", []))
    )
    styles = model_styles(curve)

    def drawn(levels: list[str]) -> Figure:
        figure, axes = panel_grid(len(levels), height=HEIGHT)
        for axis, level in zip(axes, levels, strict=True):
            rows, ruled = (table[table["level"] == level] for table in (curve, at_rule))
            for name, points in rows.groupby("model", sort=False):
                _curve(axis, points, styles[str(name)])
            axis.plot(*ruled[POINT].T.values, "o", ms=7, mfc="none", mec="black", mew=0.7)
            happened = (rows["hits"] + rows["misses"]).max()
            axis.set(xlabel="false alarms", ylabel=f"hits, of {happened:.0f}", title=plain(level))
            axis.margins(0.12)
        add_legend(figure, styles)
        return figure

    caption = (
        "Counted over issue times and places, for each least chance from 5% to 100%. A ring marks "
        "the rule's chance. Up and to the left is better. A deterministic forecast is one point."
    )
    parts = pages(list(curve["level"].unique()), height=HEIGHT)
    return paged(("warnings", "Warnings: hits against false alarms", caption), map(drawn, parts))


def _curve(axis: Any, points: pd.DataFrame, style: Mapping[str, Any]) -> None:
    """Draw one model's curve. Only the labelled chances get a dot, so that no label is astray."""
    axis.plot(*points[POINT].T.values, **{**style, "marker": ""})
    dots = points[points["chance"].round(2).isin(LABELLED_CHANCES)].groupby(POINT)["chance"]
    place = {"xytext": (4, -7), "textcoords": "offset points", "fontsize": FONT_PT - 2}
    for dot, chances in dots:
        axis.plot(*dot, **{**style, "ms": 3.5})
        if dots.ngroups > 1:
            label = " to ".join(f"{x:.0%}" for x in sorted({chances.min(), chances.max()}))
            axis.annotate(label, dot, color=style["color"], **place)
