"""The figures of ensembles. A figure whose scores were not computed is left out."""

from collections.abc import Iterator, Sequence

import pandas as pd
from matplotlib.figure import Figure

from raincast.reporting.case_maps import case_charts
from raincast.reporting.maps import plain
from raincast.reporting.plotting import (
    Chart,
    curves,
    model_styles,
    paged,
    pages,
    panel_grid,
    rows_of,
    titled,
)
from raincast.reporting.results import OBSERVED, Results

CRPS = {"crps": "Cells", "crps_mean": "Means of blocks", "crps_max": "Peaks of blocks"}


def ensemble_charts(scores: pd.DataFrame) -> Iterator[Chart]:
    """Yield each figure of ensemble scores that `scores` has the rows for."""
    styles, crps = model_styles(scores), rows_of(scores, *CRPS)
    panels = titled(crps.assign(metric=crps["metric"].map(CRPS)), "{}, mm/h", "metric")
    caption = "Lower is better. For a deterministic forecast, it is the absolute error."
    yield from curves(("crps", "Continuous ranked probability score", caption), panels, styles)
    yield from _ranks(scores)
    errors = titled(rows_of(scores, "mean_rmse"), "mm/h", "metric")
    caption = "The RMSE of the ensemble mean, and dashed the spread, which should equal it."
    for chart in curves(("spread", "Spread against error", caption), errors, styles):
        for name, rows in rows_of(scores, "spread").groupby("model"):
            chart.figure.axes[0].plot(rows["lead_min"], rows["value"], "--", **styles[str(name)])
        yield chart
    points = rows_of(scores, "roc_pofd", "roc_pod")
    if not points.empty:
        points = points[points["lead_min"] == (lead := points["lead_min"].max())]
        table = points.pivot(
            index=["threshold", "model", "group"], columns="metric", values="value"
        )
        table = table.reindex(columns=["roc_pofd", "roc_pod"]).reset_index()
        table = table.sort_values(["threshold", "roc_pofd", "roc_pod"])
        parts = titled(table.rename(columns={"roc_pod": "value"}), "At {:g} mm/h", "threshold")
        heading = ("roc", "ROC", f"The probability of detection at +{lead:g} min.")
        yield from curves(
            heading, parts, styles, x="roc_pofd", label="probability of false detection"
        )


def _ranks(scores: pd.DataFrame) -> Iterator[Chart]:
    ranks, styles = rows_of(scores, "rank"), model_styles(scores)
    histograms = {
        str(name): rows.groupby("group", sort=False)["value"].mean().to_numpy()
        for name, rows in ranks.groupby("model", sort=False)
        if rows["group"].nunique() > 2
    }

    def drawn(names: list[str]) -> Figure:
        figure, axes = panel_grid(len(names))
        for axis, name in zip(axes, names, strict=True):
            axis.bar(range(len(histograms[name])), histograms[name], color=styles[name]["color"])
            axis.axhline(1 / len(histograms[name]), color="black", linestyle=":", linewidth=1)
            axis.set_title(plain(name), fontsize=8)
            axis.set_xlabel("members below the observation", fontsize=7)
        return figure

    caption = "In wet cells, over all leads. Flat is right, and high ends mean too little spread."
    return paged(("ranks", "Rank histogram", caption), map(drawn, pages(list(histograms))))


def member_chart(results: Results, crop: Sequence[int] | None = None) -> Iterator[Chart]:
    """Yield a map of a few members beside the observation, if any model gave an ensemble."""
    if results.members:
        fields = {OBSERVED: results.example[OBSERVED]}
        for name, members in results.members.items():
            fields |= {f"{name}, member {number}": member for number, member in enumerate(members)}
        heading = ("members", "Members beside the observation", "The wettest case")
        yield from case_charts(heading, fields, results, results.latest, crop)
