"""The papers' figures of gridded scores. A figure whose scores were not computed is left out."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.ticker import FuncFormatter, NullFormatter

from raincast.metrics.cases import EVENT_MEAN
from raincast.reporting.maps import plain
from raincast.reporting.plotting import (
    Chart,
    add_legend,
    curves,
    model_styles,
    panel_grid,
    rows_of,
    titled,
)
from raincast.reporting.tables import further_scores, with_labels

CATEGORICAL = {"pod": "POD", "far": "FAR", "frequency_bias": "Frequency bias", "ets": "ETS"}
MOST_EVENTS = 60  # in the figure; events.csv has all
PLAIN_NUMBERS = FuncFormatter(lambda value, _: f"{value:g}")


def score_charts(scores: pd.DataFrame) -> Iterator[Chart]:
    """Yield each figure that `scores` has the rows for."""
    for draw in (_lead, _fss, _spectra, _skilful, _intensity, _categorical, _hour, _probability):
        yield from draw(scores)
    yield from _further(scores)


def _lead(scores: pd.DataFrame) -> Iterator[Chart]:
    errors = rows_of(scores, "mae", "rmse")
    panels = titled(errors.assign(metric=errors["metric"].str.upper()), "{}, mm/h", "metric")
    panels |= titled(rows_of(scores, "csi"), "CSI at {:g} mm/h", "threshold")
    if panels:
        caption = "Lower is better for MAE and RMSE, and higher for CSI."
        yield Chart(
            "lead", "Scores against lead time", caption, curves(panels, model_styles(scores))
        )


def _further(scores: pd.DataFrame) -> Iterator[Chart]:
    rows = with_labels(further_scores(scores).dropna(subset=["lead_min", "value"]))
    means = rows.groupby(["score", "model", "lead_min"], sort=False)["value"].mean().reset_index()
    if panels := titled(means.assign(score=means["score"].map(plain)), "{}", "score"):
        figure = curves(panels, model_styles(scores), columns=4)
        yield Chart("further", "Further scores", "Thresholds are in mm/h.", figure)


def _fss(scores: pd.DataFrame) -> Iterator[Chart]:
    fss = rows_of(scores, "fss")
    if panels := titled(fss, "{:g} mm/h, window {:g}", "threshold", "window"):
        figure = curves(panels, model_styles(scores), columns=fss["window"].nunique())
        for axis in figure.axes:
            axis.set_ylim(0, 1)
        caption = "By threshold and by the side of the window in cells. Higher is better."
        yield Chart("fss", "Fractions skill score", caption, figure)


def _spectra(scores: pd.DataFrame) -> Iterator[Chart]:
    spectra = rows_of(scores, "psd", "psd_observed").query("value > 0")
    if spectra.empty:
        return
    observed = spectra.query("metric == 'psd_observed'").assign(model="observed")
    observed = observed.drop_duplicates(["lead_min", "wavelength_km"])
    spectra = pd.concat([spectra.query("metric == 'psd'"), observed])
    leads = np.sort(spectra["lead_min"].unique())
    spectra = spectra[spectra["lead_min"].isin(leads[[0, (len(leads) - 1) // 2, -1]])]
    styles = {name: {**style, "marker": ""} for name, style in model_styles(scores).items()}
    styles["observed"] = {"color": "black", "linestyle": "--"}
    panels = titled(spectra, "+{:g} min", "lead_min")
    figure = curves(panels, styles, x="wavelength_km", label="wavelength, km")
    for axis in figure.axes:
        axis.set_xscale("log", base=2)
        axis.set(yscale="log", ylim=(spectra["value"].min() / 2, spectra["value"].max() * 2))
        axis.xaxis.set_major_formatter(PLAIN_NUMBERS)
        axis.invert_xaxis()
    figure.axes[0].set_ylabel("(mm/h)² km²", fontsize=8)
    caption = "A line below the observed one means that the forecast is too smooth at that scale."
    yield Chart("spectra", "Power spectra", caption, figure)


def _skilful(scores: pd.DataFrame) -> Iterator[Chart]:
    if panels := titled(rows_of(scores, "skilful_lead_min"), "Minutes at {:g} mm/h", "threshold"):
        figure = curves(panels, model_styles(scores), x="window", label="window, cells")
        for axis in figure.axes:
            axis.set_ylim(0, scores["lead_min"].max() * 1.05)
        caption = "How long FSS stays above 0.5 + f0/2, up to the last lead that was scored."
        yield Chart("skilful", "Skilful lead time", caption, figure)


def _intensity(scores: pd.DataFrame) -> Iterator[Chart]:
    errors = rows_of(scores, "class_mae", "class_bias")
    errors = errors.groupby(["metric", "model", "threshold"], sort=False, as_index=False)[
        "value"
    ].mean()
    errors["metric"] = errors["metric"].map({"class_mae": "Absolute error", "class_bias": "Bias"})
    if panels := titled(errors.sort_values("threshold", kind="stable"), "{}, mm/h", "metric"):
        label = "observed class from, mm/h"
        figure = curves(panels, model_styles(scores), x="threshold", label=label)
        caption = "Means over the leads. A negative bias means that too little rain was forecast."
        yield Chart("intensity", "Errors by observed intensity", caption, figure)


def _categorical(scores: pd.DataFrame) -> Iterator[Chart]:
    table = rows_of(scores, *CATEGORICAL)
    table = table.groupby(["metric", "model", "threshold"], sort=False, as_index=False)[
        "value"
    ].mean()
    if panels := titled(table.assign(metric=table["metric"].map(CATEGORICAL)), "{}", "metric"):
        figure = curves(panels, model_styles(scores), x="threshold", label="mm/h", columns=4)
        for axis in figure.axes:
            axis.set_xscale("log")
            axis.set_xticks(table["threshold"].unique())
            axis.xaxis.set(major_formatter=PLAIN_NUMBERS, minor_formatter=NullFormatter())
        caption = "Means over the leads. A perfect forecast has a FAR of 0, and 1 in the others."
        yield Chart("categorical", "Hits and false alarms", caption, figure)


def _hour(scores: pd.DataFrame) -> Iterator[Chart]:
    panels = titled(rows_of(scores, "accumulated_csi"), "CSI over {:g} min", "lead_min")
    fss = rows_of(scores, "accumulated_fss")
    panels |= titled(fss[fss["window"] > 1], "FSS, window {:g}", "window")
    if panels:
        figure = curves(panels, model_styles(scores), x="threshold", label="mm", columns=4)
        caption = "Scores of the total depth, which is what flood warnings use."
        yield Chart("accumulation", "Accumulated rain", caption, figure)


def _probability(scores: pd.DataFrame) -> Iterator[Chart]:
    styles = model_styles(scores)
    if panels := titled(rows_of(scores, "brier"), "At {:g} mm/h", "threshold"):
        caption = "Lower is better. A model without probabilities says 0 or 1."
        yield Chart("brier", "Brier score", caption, curves(panels, styles))
    table = rows_of(scores, "reliability_forecast", "reliability_observed", "reliability_cells")
    if table.empty:
        return
    keys = ["threshold", "model", "group"]
    bins = table.pivot(index=[*keys, "lead_min"], columns="metric", values="value")
    cells = bins.pop("reliability_cells")
    pooled = bins.mul(cells, axis=0).groupby(keys).sum().div(cells.groupby(keys).sum(), axis=0)
    pooled = pooled.dropna().reset_index().rename(columns={"reliability_observed": "value"})
    panels = titled(
        pooled.sort_values(["threshold", "reliability_forecast"]), "At {:g} mm/h", "threshold"
    )
    if panels:
        figure = curves(panels, styles, x="reliability_forecast", label="forecast probability")
        for axis in figure.axes:
            axis.plot([0, 1], [0, 1], color="black", linestyle=":", linewidth=1)
        caption = "How often it then happened, over all leads. The diagonal is perfect."
        yield Chart("reliability", "Reliability", caption, figure)


def event_chart(events: pd.DataFrame) -> Chart:
    """Draw each model's scores in each event."""
    table = with_labels(events.query("metric in ['mae', 'csi']"))
    if table["event"].nunique() > MOST_EVENTS:
        shown = [*table["event"].unique()[: MOST_EVENTS - 1], EVENT_MEAN]
        table = table[table["event"].isin(shown)]
    means = table.groupby(["score", "model", "event"], sort=False)["value"].mean()
    names = list(table["event"].unique())
    styles = {n: {**s, "ms": 5, "linestyle": ""} for n, s in model_styles(events).items()}
    figure, axes = panel_grid(table["score"].nunique())
    figure.set_figheight(figure.get_figheight() * max(1, len(names) / 12))
    for place, (axis, score) in enumerate(zip(axes, table["score"].unique(), strict=True)):
        for model, style in styles.items():
            axis.plot(means[score][model].reindex(names), range(len(names)), **style)
        labels = [plain(name)[:30] if place % 3 == 0 else "" for name in names]
        axis.set_yticks(range(len(names)), labels)
        axis.set_ylim(len(names) - 0.5, -0.5)
        axis.set_title(score, fontsize=9)
    add_legend(figure, styles)
    caption = f"Means over the leads. The {EVENT_MEAN} weighs all events alike, as the papers do."
    return Chart("events", "Scores per event", caption, figure)


def tradeoff_chart(seeds: pd.DataFrame) -> Chart:
    """Draw the CSI of heavy rain against that of the lightest, with the range over seeds."""
    scores = [score for score in seeds["score"].unique() if score != "MAE"]
    # Beyond the benchmark's five thresholds, rain is too rare to tell seeds apart.
    heavy = scores[:5][-3:-1] if len(scores) > 3 else scores[-1:]
    styles = model_styles(seeds)
    figure, axes = panel_grid(len(heavy))
    figure.set_figheight(3.8)
    for axis, score in zip(axes, heavy, strict=True):
        for name, rows in seeds.set_index("score").groupby("model", sort=False):
            x, y = rows.loc[scores[0]], rows.loc[score]
            spans = [np.abs([[v["mean"] - v["low"]], [v["high"] - v["mean"]]]) for v in (y, x)]
            axis.errorbar(
                x["mean"], y["mean"], spans[0], spans[1], **{**styles[str(name)], "ms": 6}
            )
        unit = "" if score.endswith("dBZ") else " mm/h"
        axis.set(xlabel=f"{scores[0]}{unit}", ylabel=f"{score}{unit}")
        axis.locator_params(nbins=5)
    add_legend(figure, styles)
    caption = "Means over each model's seeds, with their range."
    return Chart("tradeoff", "Skill in light and in heavy rain", caption, figure)
