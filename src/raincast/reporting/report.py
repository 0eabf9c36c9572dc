"""One self-contained HTML page, and its figures as files."""

import io
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd

from raincast.machine.files import write_atomically
from raincast.radar.times import show_time
from raincast.reporting import land, maps
from raincast.reporting.case_scores import SECONDARY
from raincast.reporting.html import data_url, rendered
from raincast.reporting.plotting import Chart
from raincast.reporting.results import OBSERVED, Results
from raincast.reporting.tables import show_difference, with_labels


def verdicts(
    comparisons: pd.DataFrame,
    groups: Mapping[str, str] | None = None,
    higher_is_better: Mapping[str, bool] | None = None,
) -> list[dict[str, str]]:
    """Name the best model in each main score, and say whether it is clearly ahead of the next.

    Seeds that share one of the `groups` are ranked together. `higher_is_better` gives the direction
    of each metric; by default that is true only for the CSI.
    """
    answers = []
    main = comparisons[~comparisons["metric"].isin(SECONDARY)]
    main = comparisons if main.empty else main
    if higher_is_better:
        main = main[main["metric"].str.removesuffix("_fair").isin(higher_is_better)]
    runs = {run for run, group in (groups or {}).items() if run != group}
    if runs and main["model"].isin([(groups or {})[run] for run in runs]).any():
        main = main[~main["model"].isin(runs)]
    for score, rows in with_labels(main).groupby("score", sort=False):
        absolute = rows[rows["versus"] == ""].dropna(subset="value")
        is_higher = (higher_is_better or {"csi": True}).get(rows["metric"].iloc[0], False)
        order = absolute.sort_values("value", ascending=not is_higher)["model"]
        ranked = list(order[~order.map(lambda name: (groups or {}).get(name, name)).duplicated()])
        if len(ranked) < 2:
            continue
        lead = rows[(rows["model"] == ranked[0]) & (rows["versus"] == ranked[1])].iloc[0]
        verdict = "significant" if lead["low"] * lead["high"] > 0 else "not significant"
        low, high, value, p_value = (lead[key] for key in ("low", "high", "value", "p_value"))
        answers.append(
            {
                "score": str(score),
                "winner": ranked[0] if value else "tie",
                "second": ranked[1],
                "verdict": "too few cases to tell" if pd.isna(low) else verdict,
                "difference": show_difference(value, low, high),
                "p_value": "n/a" if pd.isna(p_value) else f"{p_value:.2g}",
            }
        )
    return answers


def player(results: Results) -> dict[str, Any]:
    """Return the pictures and labels of the report's animation."""
    steps = len(next(iter(results.example.values())))
    series = maps.MapSeries("", results.example[OBSERVED], (), unit=results.unit)
    levels, colours = series.scale
    pictures = {
        name: [data_url(maps.map_png(field, levels)) for field in fields]
        for name, fields in results.example.items()
    }
    return {
        "time": show_time(results.example_time),
        "labels": [f"+{lead * results.step_min:g} min" for lead in range(1, steps + 1)],
        "pictures": pictures,
        "land": land.svg_lines(results.grid),
        "box": "-0.5 -0.5 {2} {1}".format(*next(iter(results.example.values())).shape),
        "scale": maps.legend(colours, levels, "less" if results.unit else "dry"),
        "quantity": series.label,
    }


def write_report(
    folder: Path,
    *,
    title: str,
    facts: Iterable[str],
    tables: Mapping[str, pd.DataFrame],
    charts: Iterable[Chart],
    answers: list[dict[str, str]] | None = None,
    animation: dict[str, Any] | None = None,
) -> Path:
    """Write report.html into `folder`, and each chart into figures/ as PDF and PNG."""
    for outdated in folder.glob("figures/*.page*.p[dn][fg]"):  # there may be fewer pages now
        outdated.unlink()
    page = rendered(
        "report.html",
        title=title,
        facts=list(facts),
        tables=tables,
        answers=answers,
        player=animation,
        charts=[(chart, data_url(_saved(chart, folder / "figures"))) for chart in charts],
    )
    write_atomically(folder / "report.html", page)
    return folder / "report.html"


def _saved(chart: Chart, folder: Path) -> bytes:
    """Write a chart as PDF and PNG, and return the PNG."""
    # Journals refuse matplotlib's default, Type 3 fonts.
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        for kind in ("pdf", "png"):
            content = io.BytesIO()
            options: Any = {"pil_kwargs": {"compress_level": 2}} if kind == "png" else {}
            chart.figure.savefig(content, format=kind, dpi=160, **options)
            write_atomically(folder / f"{chart.name}.{kind}", content.getvalue())
    return content.getvalue()
