"""The figures of ensembles. A figure whose scores were not computed is left out."""

from collections.abc import Iterator, Sequence

import pandas as pd

from raincast.reporting.case_maps import case_figure
from raincast.reporting.maps import plain
from raincast.reporting.plotting import Chart, curves, model_styles, panel_grid, rows_of, titled
from raincast.reporting.results import OBSERVED, Results

CRPS = {"crps": "Cells", "crps_mean": "Means of blocks", "crps_max": "Peaks of blocks"}


def ensemble_charts(scores: pd.DataFrame) -> Iterator[Chart]:
    """Yield each figure of ensemble scores that `scores` has the rows for."""
    styles, crps = model_styles(scores), rows_of(scores, *CRPS)
    if parts := titled(crps.assign(metric=crps["metric"].map(CRPS)), "{}, mm/h", "metric"):
        caption = "Lower is better. For a deterministic forecast, it is the absolute error."
        yield Chart("crps", "Continuous ranked probability score", caption, curves(parts, styles))
    yield from _ranks(scores)
    spread = rows_of(scores, "spread", "mean_rmse")
    if not spread.empty:
        figure = curves({"mm/h": spread[spread["metric"] == "mean_rmse"]}, styles)
        for name, rows in spread[spread["metric"] == "spread"].groupby("model"):
            figure.axes[0].plot(rows["lead_min"], rows["value"], "--", **styles[str(name)])
        caption = "The RMSE of the ensemble mean, and dashed the spread, which should equal it."
        yield Chart("spread", "Spread against error", caption, figure)
    points = rows_of(scores, "roc_pofd", "roc_pod")
    if not points.empty:
        points = points[points["lead_min"] == (lead := points["lead_min"].max())]
        table = points.pivot(
            index=["threshold", "model", "group"], columns="metric", values="value"
        )
        table = table.reindex(columns=["roc_pofd", "roc_pod"]).reset_index()
        table = table.sort_values(["threshold", "roc_pofd", "roc_pod"])
        parts = titled(table.rename(columns={"roc_pod": "value"}), "At {:g} mm/h", "threshold")
        figure = curves(parts, styles, x="roc_pofd", label="probability of false detection")
        yield Chart("roc", "ROC", f"The probability of detection at +{lead:g} min.", figure)


def _ranks(scores: pd.DataFrame) -> Iterator[Chart]:
    ranks, styles = rows_of(scores, "rank"), model_styles(scores)
    histograms = {
        str(name): rows.groupby("group", sort=False)["value"].mean().to_numpy()
        for name, rows in ranks.groupby("model", sort=False)
        if rows["group"].nunique() > 2
    }
    if not histograms:
        return
    figure, axes = panel_grid(len(histograms))
    for axis, (name, histogram) in zip(axes, histograms.items(), strict=True):
        axis.bar(range(len(histogram)), histogram, color=styles[name]["color"])
        axis.axhline(1 / len(histogram), color="black", linestyle=":", linewidth=1)
        axis.set_title(plain(name), fontsize=8)
        axis.set_xlabel("members below the observation", fontsize=7)
    caption = "In wet cells, over all leads. Flat is right, and high ends mean too little spread."
    yield Chart("ranks", "Rank histogram", caption, figure)


def member_chart(results: Results, crop: Sequence[int] | None = None) -> Iterator[Chart]:
    """Yield a map of a few members beside the observation, if any model gave an ensemble."""
    if results.members:
        fields = {OBSERVED: results.example[OBSERVED]}
        for name, members in results.members.items():
            fields |= {f"{name}, member {number}": member for number, member in enumerate(members)}
        figure = case_figure(fields, results.step_min, results.grid, unit=results.unit, crop=crop)
        yield Chart("members", "Members beside the observation", "The wettest case.", figure)
