"""Score tables for the report and the terminal."""

import sys

import pandas as pd
from rich.console import Console
from rich.table import Table
from rich.text import Text

from raincast.products.spreadsheets import write_csv as write_csv

NOT_APPLICABLE = "n/a"


def score_label(metric: str, threshold: float) -> str:
    """Name a score for a column, as in "CSI 5"."""
    return metric.upper() if pd.isna(threshold) else f"{metric.upper()} {threshold:g}"


def headline(comparisons: pd.DataFrame) -> pd.DataFrame:
    """Tabulate the models by their headline scores, each averaged over the lead times."""
    absolute = comparisons[comparisons["versus"] == ""]
    absolute = absolute.assign(
        score=list(map(score_label, absolute["metric"], absolute["threshold"]))
    )
    return absolute.pivot(index="model", columns="score", values="value").loc[
        absolute["model"].unique(), absolute["score"].unique()
    ]


def show_number(value: object, label: str = "") -> str:
    """Format a table's cell, with as many digits as its column's `label` needs."""
    if not isinstance(value, float):
        return NOT_APPLICABLE if value is None else str(value)
    precise = "mae" in label.lower() or "CRPS" in label
    digits = 4 if precise else 2 if label.endswith(" min") else 3
    return NOT_APPLICABLE if pd.isna(value) else f"{value:.{digits}f}"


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
