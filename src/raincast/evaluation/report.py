"""Draw the report, its figures and its LaTeX tables from saved findings. No model is run."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.text import Text

from raincast.config.settings import ReportSettings
from raincast.evaluation.findings import Findings
from raincast.evaluation.pooling import case_groups
from raincast.evaluation.seeds import mean_over_seeds
from raincast.machine.files import protecting, write_atomically
from raincast.radar.times import show_time
from raincast.reporting import report
from raincast.reporting.case_maps import case_figure
from raincast.reporting.ensemble_charts import ensemble_charts, member_chart
from raincast.reporting.latex import booktabs
from raincast.reporting.location_charts import location_charts
from raincast.reporting.plotting import WIDTH_CM, Chart, drawn_at
from raincast.reporting.results import EVENT_MEAN
from raincast.reporting.score_charts import event_chart, score_charts, tradeoff_chart
from raincast.reporting.tables import headline, with_labels
from raincast.reporting.warning_charts import warning_chart
from raincast.tables.spreadsheets import write_csv

log = logging.getLogger(__name__)


def run_report(settings: ReportSettings) -> Findings:
    """Run `raincast report`, and return the findings as they are shown."""
    folder = Path(settings.run_dir).expanduser()
    findings = Findings.load(folder).arranged(settings.names, settings.order)
    with protecting([Path(settings.events).expanduser()] if settings.events else []):
        pooled = {}
        if settings.by:
            rows = findings.pooled_by(settings.by, case_groups(findings, settings))
            write_csv(rows, folder / f"by_{_file_name(settings.by)}.csv")
            for label, part in rows.groupby(settings.by, sort=False):
                title = f"{settings.by} {label}: {part['cases'].iloc[0]} cases"
                name = _file_name(f"{settings.by}_{label}")
                pooled[name] = (title, headline(part.assign(versus="")))
        draw_report(findings, folder, settings.width_cm, settings.crop, pooled)
    return findings


def draw_report(
    findings: Findings,
    folder: Path,
    width_cm: float = WIDTH_CM,
    crop: Sequence[int] | None = None,
    pooled: Mapping[str, tuple[str, pd.DataFrame]] | None = None,
) -> Path:
    """Write report.html, figures/ and tables/ into `folder`, and return the page's path.

    Args:
        findings: What is shown.
        folder: The evaluation's folder.
        width_cm: The width of the figures.
        crop: The part of the grid that the maps show.
        pooled: Further tables with their titles, by name.
    """
    results, groups = findings.results, findings.groups
    events = results.cases.by_event(findings.events, results.step_min)
    events = mean_over_seeds(findings.with_dbz(events), groups)
    means = events[events["event"] == EVENT_MEAN].drop(columns=["event", "lead_min"])
    means = mean_over_seeds(means, {}).assign(versus="")
    further = {"events": ("Mean over events, then over leads", headline(means)), **(pooled or {})}
    _write_latex(findings, {**findings.named_tables(), **further}, folder / "tables")
    tables, notes = findings.tables(), list(findings.notes)
    if findings.seeds is not None:
        tables["Each run by itself"] = findings.summary
        notes.append("Tables give the mean and range over seeds, and curves the mean.")
    comparisons = findings.with_dbz(findings.comparisons)
    with drawn_at(width_cm):
        page = report.write_report(
            folder,
            title="Nowcast verification",
            facts=notes,
            answers=report.verdicts(comparisons, groups, results.cases.higher_is_better),
            animation=report.player(findings.first_seeds()),
            tables=tables | dict(further.values()),
            charts=(_in_unit(chart, findings.unit) for chart in _charts(findings, events, crop)),
        )
    log.info("The report is %s", page)
    return page


def _charts(
    findings: Findings, events: pd.DataFrame, crop: Sequence[int] | None
) -> Iterator[Chart]:
    scores, shown = findings.pooled_scores, findings.first_seeds()
    if findings.intervals is not None:
        keys = ["model", "metric", "lead_min", "threshold", "window"]
        bands = findings.intervals.reindex(columns=[*keys, "low", "high"])
        scores = scores.astype({"threshold": float, "window": float}).merge(bands, "left", keys)
    if findings.seeds is not None:
        yield tradeoff_chart(findings.seeds)
    if "warning_curve" in findings.further:
        yield warning_chart(findings.further["warning_curve"])
    yield from score_charts(scores)
    yield from ensemble_charts(scores)
    yield from member_chart(shown, crop)
    yield event_chart(events)
    yield from location_charts(scores)
    cases = {"maps": ("The wettest case", shown.example_time, shown.example)}
    for title, study in shown.studies.items():
        cases[f"case_{_file_name(title)}"] = (
            f"Case study: {title}",
            study["time"],
            study["fields"],
        )
    for name, (title, time, fields) in cases.items():
        figure = case_figure(fields, shown.step_min, shown.grid, unit=shown.unit, crop=crop)
        yield Chart(name, f"{title}: observed and forecast", _issued(findings, time), figure)


def _issued(findings: Findings, time: np.datetime64) -> str:
    if time > np.datetime64("1940"):
        return f"Issued at {show_time(time)} UTC."
    number = findings.results.cases.times.searchsorted(time)
    events = (name for name, inside in findings.events.items() if inside[number : number + 1].any())
    return f"From the event {next(events, '')}."


def _in_unit(chart: Chart, unit: str) -> Chart:
    """Put a benchmark's `unit` in the place of mm/h."""
    if unit != "mm/h":
        chart.caption = chart.caption.replace("mm/h", unit)
        for text in chart.figure.findobj(Text):
            text.set_text(text.get_text().replace("mm/h", unit))
    return chart


def _write_latex(
    findings: Findings, tables: Mapping[str, tuple[str, pd.DataFrame]], folder: Path
) -> None:
    known = findings.results.cases.higher_is_better
    scores = with_labels(findings.scores.drop_duplicates(["metric", "threshold"]))
    scores = pd.concat([scores, with_labels(findings.with_dbz(findings.comparisons))])
    metrics = scores["metric"].str.replace(r"(_m)?(_all_leads)?$", "", regex=True)
    directions = {s: known[m] for s, m in zip(scores["score"], metrics, strict=True) if m in known}
    for name, (title, table) in tables.items():
        table = table.T if table.index.name == "score" else table
        by_title = {
            column: "CSI" in column for column in table if re.search("CRPS|Brier|CSI|MAE", column)
        }
        write_atomically(folder / f"{name}.tex", booktabs(table, title, by_title | directions))


def _file_name(text: str) -> str:
    return re.sub(r"[^\w-]+", "_", text).strip("_")[:80]
