"""Score tables for the report and the terminal."""

import math
import re
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd
from rich.console import Console
from rich.table import Table
from rich.text import Text

NOT_APPLICABLE = "n/a"
COUNTS = ("hits", "misses", "false alarms")
CURVES = {"mae", "rmse", "csi", "fss", "brier", "location_mean", "location_skill", "location_lost"}
CURVES |= {"crps", "crps_mean", "crps_max", "spread", "mean_rmse", "roc_area", "member_csi"}
# The scores that have a table or a figure of their own.
WITH_OWN_PLACE = re.compile(
    r"(mae|rmse|csi|pod|far|frequency_bias|ets|fss|skilful_lead_min|brier|rank|spread|mean_rmse"
    r"|roughness|(class|accumulated|reliability|roc|location|total)_\w+|member_\w+|psd\w*|crps\w*)"
)


def score_label(
    metric: str, threshold: float, dbz: float = math.nan, window: float = math.nan
) -> str:
    """Name a score for a column, as in "CSI 5", "CSI 35 dBZ" or "FSS 1, window 5"."""
    name = metric.upper() if WITH_OWN_PLACE.fullmatch(metric) else metric
    level = f"{threshold:g}" if pd.isna(dbz) else f"{dbz:g} dBZ"
    label = name if pd.isna(threshold) else f"{name} {level}"
    return label if pd.isna(window) else f"{label}, window {window:g}"


def with_labels(table: pd.DataFrame) -> pd.DataFrame:
    """Add the column "score", with the `score_label` of each row."""
    columns = table.reindex(columns=["metric", "threshold", "threshold_dbz", "window"])
    return table.assign(score=[score_label(*row) for row in columns.itertuples(index=False)])


def headline(rows: pd.DataFrame, metrics: Sequence[str] = ("mae", "csi")) -> pd.DataFrame:
    """Tabulate the models by their "value" of these `metrics`."""
    rows = with_labels(pd.concat([rows[rows["metric"] == metric] for metric in metrics]))
    table = rows.pivot(index="model", columns="score", values="value")
    return table.loc[rows["model"].unique(), rows["score"].unique()]


def remarks(
    tested: pd.DataFrame, intervals: bool, reference: str | None, seeds: pd.DataFrame | None
) -> dict[tuple[str, str], str]:
    """Return the text that follows a table's numbers, by model and score.

    Args:
        tested: Rows like those of comparisons.csv.
        intervals: Give each score's interval, in round brackets.
        reference: Mark with * the scores that differ significantly from this model's.
        seeds: The rows of seeds.csv, whose ranges are given in square brackets.
    """
    rows, texts = with_labels(tested), defaultdict[tuple[str, str], str](str)
    spans = [(rows[rows["versus"] == ""], " ({} to {})")] if intervals else []
    spans += [] if seeds is None else [(seeds[seeds["runs"] > 1], " [{} to {}]")]
    row: Any
    for row in rows[(rows["versus"] == reference) & (rows["p_value"] < 0.05)].itertuples():
        texts[row.model, row.score] += "*"
    for table, pattern in spans:
        for row in table.dropna(subset="low").itertuples():
            ends = (show_number(end, row.score) for end in (row.low, row.high))
            texts[row.model, row.score] += pattern.format(*ends)
    return texts


def further_scores(scores: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of the scores that have no table or figure of their own, such as a user's."""
    return scores[~scores["metric"].str.fullmatch(WITH_OWN_PLACE.pattern)]


def further_table(scores: pd.DataFrame) -> pd.DataFrame | None:
    """Tabulate the `further_scores` by model, each averaged over the lead times; None if none."""
    if (rows := further_scores(scores)).empty:
        return None
    means = with_labels(rows).groupby(["score", "model"], sort=False)["value"].mean()
    return means.unstack(sort=False)


def curve_points(scores: pd.DataFrame) -> Iterator[tuple[Any, dict[str, float]]]:
    """Yield each lead time, with the values there of the curves that a dashboard shows."""
    shown = pd.concat([scores[scores["metric"].isin(CURVES)], further_scores(scores)])
    for lead_min, rows in shown.dropna(subset="value").groupby("lead_min"):
        yield lead_min, {_curve_name(row): row.value for row in rows.itertuples()}


def _curve_name(row: Any) -> str:
    parts = [row.metric, *(f"{x:g}" for x in (row.threshold, row.window) if pd.notna(x))]
    parts += [row.group] if isinstance(row.group, str) else []
    return f"by_lead/{'_'.join(parts)}/{row.model}"


def show_number(value: object, label: str = "") -> str:
    """Format a table's cell, with as many digits as its column's `label` needs."""
    if not isinstance(value, float):
        return NOT_APPLICABLE if value is None else str(value)
    precise = "mae" in label.lower() or "CRPS" in label or "Brier" in label
    digits = 4 if precise else 2 if label.endswith(" min") else 3
    if pd.isna(value):
        return NOT_APPLICABLE
    if label in COUNTS:  # which are fractions only as a mean over seeds
        return f"{value:.1f}".removesuffix(".0")
    return f"{value:z.{digits}f}"


def show_difference(value: float, low: float, high: float) -> str:
    """Format a difference and any interval, with the digits that show whether they are 0."""
    sizes = [abs(x) for x in (value, low, high) if abs(x) > 1e-15]
    digits = max(4, -math.floor(math.log10(min(sizes, default=1))))
    style = f"+z.{digits}f" if digits <= 6 else "+z.1e"
    return f"{value:{style}}" + ("" if pd.isna(low) else f" ({low:{style}} to {high:{style}})")


def print_table(table: pd.DataFrame, title: str) -> None:
    """Print `table` to the terminal, with its index as the first column."""
    shown = Table(title=Text(title), title_justify="left", min_width=min(len(title), 76))
    shown.add_column(str(table.index.name), overflow="fold")
    for label in table.columns:
        shown.add_column(Text(str(label)), justify="right", overflow="fold")
    for name, *values in table.itertuples():
        cells = map(show_number, values, map(str, table.columns))
        shown.add_row(Text(str(name)), *map(Text, cells))
    Console(width=None if sys.stdout.isatty() else 200).print(shown)


def with_ranges(seeds: pd.DataFrame) -> pd.DataFrame:
    """Tabulate the models by their scores, each as its mean and range over the seeds."""
    cells = []
    for row in seeds.itertuples():
        mean, low, high = (show_number(x, str(row.score)) for x in (row.mean, row.low, row.high))
        cells.append(
            f"{mean} ({low} to {high})" if row.runs != 1 and mean != NOT_APPLICABLE else mean
        )
    table = seeds.assign(cell=cells).pivot(index="model", columns="score", values="cell")
    return table.loc[seeds["model"].unique(), seeds["score"].unique()]


def warning_table(scores: pd.DataFrame) -> pd.DataFrame | None:
    """Tabulate the models by their scores of heavy totals, if any."""
    names = {
        "total_tail_crps": "tail CRPS",
        "total_brier": "Brier {:g} mm",
        "total_warning_csi": "CSI of warnings {:g} mm",
    }
    rows = scores[scores["metric"].isin(names)]
    if rows.empty:
        return None
    labels = [names[row.metric].format(row.threshold) for row in rows.itertuples()]
    means = rows.assign(score=labels).groupby(["model", "score"], sort=False)["value"].mean()
    return means.unstack(sort=False)


def ensemble_table(scores: pd.DataFrame) -> pd.DataFrame | None:
    """Tabulate the models by their ensemble scores, if any.

    The roughness is the last lead time's.
    """
    names = {"crps": "CRPS", "crps_max": "CRPS of peaks", "total_crps": "CRPS of totals"}
    names |= {"total_outside": "totals outside", "roughness": "roughness"}
    rows = scores[scores["metric"].isin(names)]
    rows = rows[(rows["metric"] != "roughness") | (rows["lead_min"] == rows["lead_min"].max())]
    if rows.empty:
        return None
    table = rows.groupby(["model", "metric"], sort=False)["value"].mean().unstack(sort=False)
    return table.rename(columns=names)
