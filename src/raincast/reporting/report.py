"""One self-contained HTML page, and its figures as files."""

import io
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd

from raincast.evaluation.nowcasts import Results
from raincast.machine.files import write_atomically
from raincast.radar.times import show_time
from raincast.reporting import land, maps
from raincast.reporting.html import data_url, rendered
from raincast.reporting.plotting import Chart
from raincast.reporting.tables import with_labels


def verdicts(
    comparisons: pd.DataFrame, groups: Mapping[str, str] | None = None
) -> list[dict[str, str]]:
    """Name the best model in each score, and say whether it is clearly ahead of the runner-up.

    Of the seeds that share one of the `groups`, only the best run is ranked.
    """
    answers = []
    for score, rows in with_labels(comparisons).groupby("score", sort=False):
        absolute = rows[rows["versus"] == ""].dropna(subset="value")
        order = absolute.sort_values("value", ascending=not str(score).startswith("CSI"))["model"]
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
                "difference": f"{value:+.4f}"
                + ("" if pd.isna(low) else f" ({low:+.4f} to {high:+.4f})"),
                "p_value": "n/a" if pd.isna(p_value) else f"{p_value:.2g}",
            }
        )
    return answers


def player(results: Results) -> dict[str, Any]:
    """Return the pictures and labels of the report's animation."""
    steps = len(next(iter(results.example.values())))
    pictures = {
        name: [data_url(maps.map_png(field)) for field in fields]
        for name, fields in results.example.items()
    }
    return {
        "time": show_time(results.example_time),
        "labels": [f"+{lead * results.step_min:g} min" for lead in range(1, steps + 1)],
        "pictures": pictures,
        "land": land.svg_lines(results.grid),
        "box": "-0.5 -0.5 {2} {1}".format(*next(iter(results.example.values())).shape),
        "scale": maps.legend(maps.RAIN_COLOURS, maps.LEVELS, "dry"),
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
    page = rendered(
        "report.html",
        title=title,
        facts=list(facts),
        tables=tables,
        answers=answers,
        player=animation,
        charts=[(chart, data_url(_save(chart, folder / "figures"))) for chart in charts],
    )
    write_atomically(folder / "report.html", page)
    return folder / "report.html"


def _save(chart: Chart, folder: Path) -> bytes:
    # Journals refuse matplotlib's default, Type 3 fonts.
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        for kind in ("pdf", "png"):
            content = io.BytesIO()
            chart.figure.savefig(content, format=kind, dpi=140)
            chart.figure.set_layout_engine("none")
            write_atomically(folder / f"{chart.name}.{kind}", content.getvalue())
    return content.getvalue()
