"""The curve from which a user chooses a rule's chance."""

import pandas as pd

from raincast.reporting.maps import plain
from raincast.reporting.plotting import FONT_PT, Chart, add_legend, model_styles, panel_grid

LABELLED_CHANCES = (0.1, 0.3, 0.5, 0.9)


def warning_chart(curve: pd.DataFrame) -> Chart:
    """Draw hits against false alarms for each level, from the rows of warning_curve.csv."""
    styles, levels = model_styles(curve), curve.groupby("level", sort=False)
    figure, axes = panel_grid(len(levels), height=1.8)
    for axis, (level, rows) in zip(axes, levels, strict=True):
        for name, points in rows.groupby("model", sort=False):
            axis.plot(points["false_alarms"], points["hits"], **styles[str(name)])
            distinct = points[points["chance"].isin(LABELLED_CHANCES)]
            distinct = distinct.drop_duplicates(["hits", "false_alarms"])
            for _, point in distinct.iterrows() if len(distinct) > 1 else ():
                axis.annotate(
                    f"{point['chance']:.0%}",
                    (point["false_alarms"], point["hits"]),
                    xytext=(3, -7),
                    textcoords="offset points",
                    color=styles[str(name)]["color"],
                    fontsize=FONT_PT - 2,
                )
        happened = (rows["hits"] + rows["misses"]).max()
        axis.set(xlabel="false alarms", ylabel=f"hits, of {happened}", title=plain(str(level)))
    add_legend(figure, styles)
    caption = (
        "Counted over issue times and places, for each least chance from 5% to 100%. Up and to "
        "the left is better. A deterministic forecast is one point."
    )
    return Chart("warnings", "Warnings: hits against false alarms", caption, figure)
