"""Write all that an evaluation leaves: CSV files, its saved findings, the report and panels."""

from pathlib import Path

from raincast.config.settings import EvaluateSettings
from raincast.evaluation.findings import Findings
from raincast.evaluation.report import draw_report
from raincast.evaluation.seeds import mean_over_seeds
from raincast.evaluation.verifying import monitored
from raincast.reporting.ensemble_charts import ensemble_charts, member_chart
from raincast.runs.folder import Run
from raincast.tables.spreadsheets import write_csv


def publish(findings: Findings, settings: EvaluateSettings, run: Run) -> Path | None:
    """Write all files and panels, and return the report's path if one is asked for."""
    results, folder = findings.results, run.folder
    findings.save(folder)
    write_csv(map(findings.with_dbz, results.cases.by_time()), folder / "cases.csv")
    is_own = findings.by_lead["versus"] == ""
    tables = {
        "events": results.cases.by_event(findings.events),
        "seeds": findings.seeds,
        "comparisons": findings.comparisons,
        "intervals": findings.by_lead[is_own].drop(columns=["versus", "p_value"]),
        "differences": findings.by_lead[~is_own],
        "models": findings.models,
        **findings.further,
        "scores": results.scores,
    }
    for name, table in tables.items():
        if table is not None:
            write_csv(findings.with_dbz(table), folder / f"{name}.csv")
    scores = mean_over_seeds(results.scores, findings.groups)
    page = draw_report(findings, folder) if settings.report else None
    if settings.logger.tensorboard:
        from raincast.reporting.tensorboard import log_curves

        log_curves(folder, scores)
    if run.wandb:
        from raincast.reporting import dashboard

        shown = findings.first_seeds()
        dashboard.log_scores(run.wandb, scores, findings.summary)
        first = next(iter(findings.groups))
        dashboard.log_tables(run.wandb, findings.further, monitored(findings.further, first))
        drawn = folder / "figures" / "maps.png" if page else None
        place = {"grid": shown.grid, "issued": shown.example_time, "unit": shown.unit}
        dashboard.log_example(run.wandb, shown.example, shown.step_min, folder, drawn, **place)
        charts = None if page else [*ensemble_charts(scores), *member_chart(shown, findings.crop)]
        dashboard.log_charts(run.wandb, folder / "figures", charts)
    return page
