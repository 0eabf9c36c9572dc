"""The papers' figures of gridded scores. A figure whose scores were not computed is left out."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from raincast.reporting.case_scores import EVENT_MEAN
from raincast.reporting.maps import plain
from raincast.reporting.plotting import (
    FONT_PT,
    ONE_MEMBER,
    Chart,
    add_legend,
    curves,
    model_styles,
    paged,
    pages,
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
    for draw in (_lead, _fss, _spectra):
        yield from draw(_with_members(scores))
    for draw in (_skilful, _intensity, _categorical, _hour, _probability, _further):
        yield from draw(scores)


def _with_members(scores: pd.DataFrame) -> pd.DataFrame:
    """Turn the scores of an ensemble's single members into those of a further model."""
    members = scores[scores["metric"].str.startswith("member_")]
    metrics = members["metric"].str.removeprefix("member_")
    return pd.concat([scores, members.assign(metric=metrics, model=members["model"] + ONE_MEMBER)])


def _lead(scores: pd.DataFrame) -> Iterator[Chart]:
    errors = rows_of(scores, "mae", "rmse")
    panels = titled(errors.assign(metric=errors["metric"].str.upper()), "{}, mm/h", "metric")
    panels |= titled(rows_of(scores, "csi"), "CSI at {:g} mm/h", "threshold")
    caption = "Lower is better for MAE and RMSE, and higher for CSI. Bands are 95% intervals."
    return curves(("lead", "Scores against lead time", caption), panels, model_styles(scores))


def difference_charts(rows: pd.DataFrame) -> Iterator[Chart]:
    """Draw each model's difference from the reference against the lead time."""
    rows = with_labels(rows.dropna(subset="value"))
    title = f"Differences from {' '.join(rows['versus'].unique())}"
    caption = "Paired differences. They are significant where the 95% band is clear of the line."
    panels = titled(rows.assign(score=rows["score"].map(plain)), "{}", "score")
    for chart in curves(("differences", title, caption), panels, model_styles(rows)):
        for axis in chart.figure.axes:
            axis.axhline(0, color="black", linestyle=":", linewidth=1)
        yield chart


def _further(scores: pd.DataFrame) -> Iterator[Chart]:
    rows = with_labels(further_scores(scores).dropna(subset=["lead_min", "value"]))
    numbers = rows.columns.intersection(["value", "low", "high"])
    means = rows.groupby(["score", "model", "lead_min"], sort=False)[numbers].mean().reset_index()
    panels = titled(means.assign(score=means["score"].map(plain)), "{}", "score")
    heading = ("further", "Further scores", "Thresholds are in mm/h.")
    return curves(heading, panels, model_styles(scores), columns=4)


def _fss(scores: pd.DataFrame) -> Iterator[Chart]:
    fss = rows_of(scores, "fss")
    panels = titled(fss, "{:g} mm/h, window {:g}", "threshold", "window")
    caption = "By threshold and by the side of the window in cells. Higher is better."
    heading = ("fss", "Fractions skill score", caption)
    for chart in curves(heading, panels, model_styles(scores), columns=fss["window"].nunique()):
        for axis in chart.figure.axes:
            axis.set_ylim(0, 1)
        yield chart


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
    caption = "A line below the observed one means that the forecast is too smooth at that scale."
    heading, panels = (
        ("spectra", "Power spectra", caption),
        titled(spectra, "+{:g} min", "lead_min"),
    )
    for chart in curves(heading, panels, styles, x="wavelength_km", label="wavelength, km"):
        for axis in chart.figure.axes:
            axis.set_xscale("log", base=2)
            axis.set_ylim(spectra["value"].min() / 2, spectra["value"].max() * 2)
            _log_axis(axis)
            axis.xaxis.set_major_formatter(PLAIN_NUMBERS)
            axis.invert_xaxis()
        chart.figure.axes[0].set_ylabel("(mm/h)² km²", fontsize=FONT_PT - 1, labelpad=1)
        yield chart


def _log_axis(axis: Axes) -> None:
    """Make the y axis logarithmic, with few ticks and no formulas, which are slow to draw."""
    axis.set_yscale("log")
    axis.yaxis.set(major_locator=LogLocator(numticks=5), minor_locator=NullLocator())
    axis.yaxis.set_major_formatter(lambda value, _: f"1e{round(np.log10(value))}")


def _skilful(scores: pd.DataFrame) -> Iterator[Chart]:
    panels = titled(rows_of(scores, "skilful_lead_min"), "Minutes at {:g} mm/h", "threshold")
    caption = "How long FSS stays above 0.5 + f0/2, up to the last lead that was scored."
    heading = ("skilful", "Skilful lead time", caption)
    for chart in curves(heading, panels, model_styles(scores), x="window", label="window, cells"):
        for axis in chart.figure.axes:
            axis.set_ylim(bottom=0)
        yield chart


def _by_threshold(scores: pd.DataFrame, titles: dict[str, str]) -> dict[str, pd.DataFrame]:
    """Return a panel for each metric of `titles`, averaged over the lead times."""
    rows = rows_of(scores, *titles).groupby(["metric", "model", "threshold"], sort=False)
    means = rows["value"].mean().reset_index().sort_values("threshold", kind="stable")
    return titled(means.assign(metric=means["metric"].map(titles)), "{}", "metric")


def _intensity(scores: pd.DataFrame) -> Iterator[Chart]:
    panels = _by_threshold(
        scores, {"class_mae": "Absolute error, mm/h", "class_bias": "Bias, mm/h"}
    )
    caption = "Means over the leads. A negative bias means that too little rain was forecast."
    heading = ("intensity", "Errors by observed intensity", caption)
    label = "observed class from, mm/h"
    return curves(heading, panels, model_styles(scores), x="threshold", label=label)


def _categorical(scores: pd.DataFrame) -> Iterator[Chart]:
    caption = "Means over the leads. A perfect forecast has a FAR of 0, and 1 in the others."
    heading, panels = (
        ("categorical", "Hits and false alarms", caption),
        _by_threshold(scores, CATEGORICAL),
    )
    levels = np.sort(rows_of(scores, *CATEGORICAL)["threshold"].unique())
    for chart in curves(
        heading, panels, model_styles(scores), x="threshold", label="mm/h", columns=4
    ):
        for axis in chart.figure.axes:
            axis.set_xscale("log")
            axis.set_xticks(levels if len(levels) < 5 else levels[[0, 1, len(levels) // 2, -1]])
            axis.xaxis.set(major_formatter=PLAIN_NUMBERS, minor_locator=NullLocator())
        yield chart


def _hour(scores: pd.DataFrame) -> Iterator[Chart]:
    panels = titled(rows_of(scores, "accumulated_csi"), "CSI over {:g} min", "lead_min")
    fss = rows_of(scores, "accumulated_fss")
    panels |= titled(fss[fss["window"] > 1], "FSS, window {:g}", "window")
    caption = "Scores of the total depth, which is what flood warnings use."
    heading = ("accumulation", "Accumulated rain", caption)
    return curves(heading, panels, model_styles(scores), x="threshold", label="mm", columns=4)


def _probability(scores: pd.DataFrame) -> Iterator[Chart]:
    styles = model_styles(scores)
    heading = (
        "brier",
        "Brier score",
        "Lower is better. A model without probabilities says 0 or 1.",
    )
    yield from curves(
        heading, titled(rows_of(scores, "brier"), "At {:g} mm/h", "threshold"), styles, columns=4
    )
    table = rows_of(scores, "reliability_forecast", "reliability_observed", "reliability_cells")
    if table["metric"].nunique() < 3:
        return
    keys = ["threshold", "model", "group"]
    bins = table.pivot(index=[*keys, "lead_min"], columns="metric", values="value")
    cells = bins.pop("reliability_cells")
    pooled = bins.mul(cells, axis=0).groupby(keys).sum().div(cells.groupby(keys).sum(), axis=0)
    pooled["cells"] = cells.groupby(keys).sum()
    pooled = pooled.dropna().reset_index().rename(columns={"reliability_observed": "value"})
    pooled = pooled.sort_values(["threshold", "reliability_forecast"])
    # Each diagram is followed by the number of cells behind each of its points.
    panels: dict[str, pd.DataFrame] = {}
    for title, rows in titled(pooled, "{:g} mm/h", "threshold").items():
        panels |= {f"At {title}": rows, f"Cells at {title}": rows.assign(value=rows["cells"])}
    caption = "How often it then happened, over all leads, and in how many cells it was said."
    heading, label = ("reliability", "Reliability", caption), "forecast probability"
    for chart in curves(heading, panels, styles, x="reliability_forecast", label=label, columns=4):
        for axis in chart.figure.axes:
            axis.set_xlim(-0.05, 1.05)
            if axis.get_title().startswith("Cells"):
                _log_axis(axis)
            else:
                axis.plot([0, 1], [0, 1], color="black", linestyle=":", linewidth=1)
        yield chart


def event_charts(events: pd.DataFrame) -> Iterator[Chart]:
    """Draw each model's scores in each event."""
    table = with_labels(events.query("metric in ['mae', 'csi']"))
    if table["event"].nunique() > MOST_EVENTS:
        shown = [*table["event"].unique()[: MOST_EVENTS - 1], EVENT_MEAN]
        table = table[table["event"].isin(shown)]
    means = table.groupby(["score", "model", "event"], sort=False)["value"].mean()
    names = list(table["event"].unique())
    styles = {n: {**s, "ms": 4, "linestyle": ""} for n, s in model_styles(events).items()}
    labels = [plain(name[-24:]) for name in names]
    size = {"height": max(0.12 * len(names), 0.8), "left": 0.055 * max(map(len, labels)) - 0.3}

    def drawn(scores: list[str]) -> Figure:
        figure, axes = panel_grid(len(scores), 3, **size)
        for axis, score in zip(axes, scores, strict=True):
            for model, style in styles.items():
                axis.plot(means[score][model].reindex(names), range(len(names)), **style)
            is_first = axis.get_position().x0 == axes[0].get_position().x0
            axis.set_yticks(range(len(names)), labels if is_first else [])
            axis.set_ylim(len(names) - 0.5, -0.5)
            axis.set_title(plain(score), fontsize=FONT_PT)
        add_legend(figure, styles)
        return figure

    caption = f"Means over the leads. The {EVENT_MEAN} weighs all events alike, as the papers do."
    parts = pages(list(table["score"].unique()), 3, **size)
    return paged(("events", "Scores per event", caption), map(drawn, parts))


def tradeoff_chart(seeds: pd.DataFrame) -> Iterator[Chart]:
    """Draw the CSI of heavy rain against that of the lightest, with the range over seeds."""
    scores = [score for score in seeds["score"].unique() if score.startswith("CSI")]
    if not scores:
        return
    # Beyond the benchmark's five thresholds, rain is too rare to tell seeds apart.
    heavy = scores[:5][-3:-1] if len(scores) > 3 else scores[-1:]
    styles = model_styles(seeds)
    figure, axes = panel_grid(len(heavy), height=1.8, left=0.1)
    for axis, score in zip(axes, heavy, strict=True):
        for name, rows in seeds.set_index("score").groupby("model", sort=False):
            x, y = rows.loc[scores[0]], rows.loc[score]
            spans = [np.abs([[v["mean"] - v["low"]], [v["high"] - v["mean"]]]) for v in (y, x)]
            axis.errorbar(
                x["mean"], y["mean"], spans[0], spans[1], **{**styles[str(name)], "ms": 6}
            )
        unit = "" if score.endswith("dBZ") else " mm/h"
        axis.set(xlabel=f"{scores[0]}{unit}", ylabel=f"{score}{unit}")
    add_legend(figure, styles)
    caption = "Means over each model's seeds, with their range."
    yield Chart("tradeoff", "Skill in light and in heavy rain", caption, figure)
