"""Draw the report, its figures and its LaTeX tables from saved findings. No model is run."""

import logging
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.text import Text

from raincast.config.settings import ReportSettings
from raincast.evaluation.choosing import chosen
from raincast.evaluation.findings import Findings
from raincast.evaluation.pooling import case_groups
from raincast.evaluation.seeds import mean_over_seeds
from raincast.machine.files import protecting, write_atomically
from raincast.radar.times import show_time
from raincast.reporting import report
from raincast.reporting.case_maps import case_charts
from raincast.reporting.case_scores import EVENT_MEAN
from raincast.reporting.ensemble_charts import ensemble_charts, member_chart
from raincast.reporting.latex import booktabs
from raincast.reporting.location_charts import location_charts
from raincast.reporting.plotting import WIDTH_CM, Chart, drawn_at
from raincast.reporting.score_charts import (
    difference_charts,
    event_charts,
    score_charts,
    tradeoff_chart,
)
from raincast.reporting.tables import headline, remarks, with_labels
from raincast.reporting.warning_charts import warning_charts
from raincast.tables.spreadsheets import write_csv

log = logging.getLogger(__name__)

# Tables of rows like those of comparisons.csv, each with its title, by the name of its file.
Compared = Mapping[str, tuple[str, pd.DataFrame]]


def run_report(settings: ReportSettings) -> Findings:
    """Run `raincast report`, and return the findings as they are shown."""
    folder = Path(settings.run_dir).expanduser()
    findings = chosen(Findings.load(folder), settings)
    with protecting([Path(settings.events).expanduser()] if settings.events else []):
        compared = _strata(findings, settings, folder) if settings.by else {}
        for lead_min in settings.leads_min:
            rows = findings.by_lead[findings.by_lead["lead_min"] == lead_min]
            compared[f"scores_{lead_min:g}min"] = (f"At +{lead_min:g} min", rows)
        draw_report(findings, folder, settings, compared)
    return findings


def draw_report(
    findings: Findings,
    folder: Path,
    settings: ReportSettings | None = None,
    compared: Compared | None = None,
) -> Path:
    """Write report.html, figures/ and tables/ into `folder`, and return the page's path.

    Args:
        findings: What is shown.
        folder: The evaluation's folder.
        settings: Those of `raincast report`, if that is what draws it.
        compared: Further tables.
    """
    groups, cases = findings.groups, findings.results.cases
    events, further = None, {}
    if {"mae", "csi"} & {label["metric"] for label in cases.labels}:
        events = mean_over_seeds(findings.with_dbz(cases.by_event(findings.events)), groups)
        means = events[events["event"] == EVENT_MEAN].drop(columns=["event", "lead_min"])
        further["events"] = (
            "Mean over events, then over leads",
            headline(mean_over_seeds(means, {})),
        )
    for name, (title, rows) in (compared or {}).items():
        own = headline(rows.query("versus == ''"), findings.headline)
        further[name] = (title, own.loc[findings.methods])
    _write_latex(findings, further, compared or {}, settings, folder / "tables")
    tables, notes = findings.tables(), list(findings.notes)
    if findings.seeds is not None:
        tables["Each run by itself"] = findings.summary
        notes.append("Tables give the mean and range over seeds, and curves the mean.")
    tables |= dict(further.values())
    names = settings.names if settings else {}
    with drawn_at(settings.width_cm if settings else WIDTH_CM, findings.methods):
        page = report.write_report(
            folder,
            title="Nowcast verification",
            facts=notes,
            answers=report.verdicts(findings.comparisons, groups, cases.higher_is_better),
            animation=report.player(findings.first_seeds()),
            tables={title: table.rename(columns=names) for title, table in tables.items()},
            charts=(_in_unit(chart, findings.unit) for chart in _charts(findings, events)),
        )
    log.info("The report is %s", page)
    return page


def _strata(
    findings: Findings, settings: ReportSettings, folder: Path
) -> dict[str, tuple[str, pd.DataFrame]]:
    """Pool the scores by `settings.by`, write their CSV file, and return their tables."""
    by, pieces, tables = str(settings.by), [], {}
    strata = {label: x for label, x in case_groups(findings, settings).items() if x.any()}
    for name, (label, inside) in zip(
        _file_names(f"{by}_{x}" for x in strata), strata.items(), strict=True
    ):
        rows = findings.of_stratum(inside)
        tables[name] = (f"{by} {label}: {inside.sum()} cases", rows)
        own = rows[(rows["versus"] == "") & rows["model"].isin(findings.methods)]
        own = own.drop(columns=["versus", "p_value"]).assign(cases=inside.sum())
        own.insert(1, by, label)
        pieces.append(own)
    write_csv(pieces, folder / f"by_{_file_names([by])[0]}.csv")
    return tables


def _charts(findings: Findings, events: pd.DataFrame | None) -> Iterator[Chart]:
    shown, by_lead = findings.first_seeds(), findings.by_lead
    keys = ["model", "metric", "lead_min", "threshold", "window"]
    numbers = {"threshold": float, "window": float}
    bands = by_lead[by_lead["versus"] == ""].reindex(columns=[*keys, "low", "high"])
    scores = findings.pooled_scores.astype(numbers).merge(bands.astype(numbers), "left", keys)
    if findings.seeds is not None:
        yield from tradeoff_chart(findings.seeds)
    if "warning_curve" in findings.further:
        yield from warning_charts(findings.further, findings.groups)
    yield from score_charts(scores)
    differences = by_lead[(by_lead["versus"] != "") & by_lead["metric"].isin(findings.headline)]
    yield from difference_charts(differences)
    yield from ensemble_charts(scores)
    yield from member_chart(shown, findings.crop)
    yield from event_charts(events) if events is not None else ()
    yield from location_charts(scores)
    wettest = {"time": shown.example_time, "fields": shown.example, "latest": shown.latest}
    cases: dict[str, Any] = {"maps": ("The wettest case", wettest)}
    names = _file_names(f"case_{title}" for title in shown.studies)
    for name, (title, study) in zip(names, shown.studies.items(), strict=True):
        cases[name] = (f"Case study: {title}", study)
    for name, (title, study) in cases.items():
        heading = (name, f"{title}: observed and forecast", _issued(findings, study["time"]))
        yield from case_charts(heading, study["fields"], shown, study.get("latest"), findings.crop)


def _issued(findings: Findings, time: np.datetime64) -> str:
    if time > np.datetime64("1940"):
        return f"Issued at {show_time(time)} UTC"
    number = findings.results.cases.times.searchsorted(time)
    events = (name for name, inside in findings.events.items() if inside[number : number + 1].any())
    return f"From the event {next(events, '')}"


def _in_unit(chart: Chart, unit: str) -> Chart:
    """Put a benchmark's `unit` in the place of mm/h."""
    if unit != "mm/h":
        chart.caption = chart.caption.replace("mm/h", unit)
        for text in chart.figure.findobj(Text):
            text.set_text(text.get_text().replace("mm/h", unit))
    return chart


def _write_latex(
    findings: Findings,
    further: Compared,
    compared: Compared,
    settings: ReportSettings | None,
    folder: Path,
) -> None:
    known = findings.results.cases.higher_is_better
    scores = findings.scores.drop_duplicates(["metric", "threshold", "window"])
    scores = with_labels(pd.concat([scores, findings.comparisons]))
    metrics = scores["metric"].str.replace(r"(_m)?(_all_leads)?$", "", regex=True)
    directions = {s: known[m] for s, m in zip(scores["score"], metrics, strict=True) if m in known}
    tested = {"scores": findings.comparisons} | {name: x for name, (_, x) in compared.items()}
    for name, (title, table) in (findings.named_tables() | dict(further)).items():
        table = table.T if table.index.name == "score" else table
        by_title = {x: "CSI" in x for x in table if re.search("CRPS|Brier|CSI|MAE", x)}
        added = {}
        if settings and name in tested:
            reference = findings.reference if settings.marks else None
            seeds = findings.seeds if settings.ranges and name == "scores" else None
            added = remarks(tested[name], settings.intervals, reference, seeds)
        names = settings.names if settings else {}
        text = booktabs(table, title, by_title | directions, added, names)
        write_atomically(folder / f"{name}.tex", text)


def _file_names(texts: Iterable[str]) -> list[str]:
    """Make a file's name of each text. They differ even where letter case does not count."""
    names: list[str] = []
    for text in texts:
        name = re.sub(r"[^\w-]+", "_", text).strip("_")[:80]
        is_taken = name.casefold() in map(str.casefold, names)
        names.append(f"{name}.{len(names) + 1}" if is_taken else name)
    return names
