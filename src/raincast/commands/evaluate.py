"""`raincast evaluate`."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from raincast.commands.job import Settings
from raincast.commands.run_folder import Run, open_run
from raincast.commands.wiring import chosen_model, make_data, make_trainer
from raincast.data.datamodule import RadarDataModule
from raincast.data.forecasts import StoredForecasts
from raincast.data.splits import PARTS
from raincast.errors import require_choice
from raincast.metrics.cases import EVENT_MEAN
from raincast.metrics.significance import compare
from raincast.models.base import Nowcaster
from raincast.models.evaluation import OBSERVED, Evaluation, Results, shared_leads
from raincast.models.loading import load
from raincast.radar.times import show_time
from raincast.reporting import report
from raincast.reporting.location_charts import location_charts
from raincast.reporting.maps import panels
from raincast.reporting.plotting import Chart
from raincast.reporting.score_charts import event_chart, score_charts
from raincast.reporting.tables import headline, print_table, write_csv

log = logging.getLogger(__name__)


def run(settings: Settings) -> float | None:
    """Returns the first model's monitored score, averaged over leads and thresholds."""
    part = settings["part"]
    require_choice("part", part, PARTS[1:])
    with open_run(settings) as current:
        models = _models(settings)
        history = max(model.history for model in models.values())
        data = make_data(settings, history=history, validation_steps=settings["data"]["steps"])
        cases = data.sequences(part)
        current.record_data(data.store)
        stored: dict[str, StoredForecasts] = {}
        for name, source in settings["forecasts"].items():
            forecasts = StoredForecasts(source, cases.grid, data.step_s, cases.steps)
            stored[_unused(str(name), {**models, **stored})] = forecasts
        shared = shared_leads(cases.times, cases.steps, stored)
        data.test_cases = cases = replace(
            cases, newest_inputs=cases.newest_inputs[shared.any(axis=1)]
        )
        evaluation = Evaluation(models, stored, cases, settings["metrics"], border=data.border)
        trainer = make_trainer(settings, current.folder)
        trainer.test(evaluation, datamodule=data, verbose=False)
        results = evaluation.results
        if trainer.is_global_zero:
            facts = [_scope(results, data, shared)]
            facts += [
                f"{name} gives probabilities; a threshold counts as forecast from {model.cutoff:g}."
                for name, model in models.items()
                if not model.gives_rate
            ]
            _publish(settings, current, results, _event_members(data, part, results), facts)
        first = results.scores[results.scores["model"] == next(iter(models))]
        return float(first.loc[first["metric"] == settings["monitor"]["name"], "value"].mean())


def _models(settings: Settings) -> dict[str, Nowcaster]:
    first = chosen_model(settings)
    models = {_unused(str(settings["name"] or first.label), {}): first}
    baselines = settings["baselines"] or []
    for reference in [baselines] if isinstance(baselines, str) else baselines:
        model = load(str(reference), trust=settings["trust"])
        models[_unused(model.label, models)] = model
    return models


def _unused(name: str, taken: dict[str, Any]) -> str:
    candidates = [name, *(f"{name} ({number})" for number in range(2, len(taken) + 4))]
    return next(label for label in candidates if label not in taken and label != OBSERVED)


def _scope(results: Results, data: RadarDataModule, shared: np.ndarray) -> str:
    times = results.cases.times
    text = (
        f"{len(times)} cases from {show_time(times[0])} to {show_time(times[-1])} UTC, with leads "
        f"to {shared.shape[1] * results.step_min:g} min, on {data.store.grid}. A border of "
        f"{data.border} cells and cells with no observation are not scored."
    )
    if shared.all():
        return text
    return (
        f"{text} All models are scored on what they share: {len(times)} of {len(shared)} cases, "
        f"with {shared.sum()} pairs of issue and lead time."
    )


def _event_members(data: RadarDataModule, part: str, results: Results) -> dict[str, np.ndarray]:
    """The split's events, or else its days."""
    times = results.cases.times
    if events := data.split.events(part):
        return {event.name: (times >= event.start) & (times <= event.end) for event in events}
    days = times.astype("datetime64[D]")
    return {str(day): days == day for day in np.unique(days)}


def _publish(
    settings: Settings, current: Run, results: Results, members: dict[str, Any], facts: list[str]
) -> None:
    folder: Path = current.folder
    comparisons = compare(results.cases, **settings["bootstrap"], seed=settings["seed"])
    events = results.cases.by_event(members, results.step_min)
    tables = {"cases": results.cases.by_time(), "events": events, "comparisons": comparisons}
    for name, table in {**tables, "scores": results.scores}.items():
        write_csv(table, folder / f"{name}.csv")
    summary = headline(comparisons)
    print_table(
        summary, f"{len(results.cases.times)} cases, mean over leads; MAE and thresholds in mm/h"
    )
    if settings["report"]:
        log.info("The report is %s", _write_report(folder, results, comparisons, events, facts))
    if current.wandb:
        from raincast.reporting import dashboard

        dashboard.log_scores(current.wandb, results.scores, summary)
        dashboard.log_example(current.wandb, results.example, results.step_min, folder)


def _write_report(
    folder: Path,
    results: Results,
    comparisons: pd.DataFrame,
    events: pd.DataFrame,
    facts: list[str],
) -> Path:
    by_event: pd.DataFrame = events[events["event"] == EVENT_MEAN]
    by_event = by_event.groupby(["model", "metric", "threshold"], dropna=False, sort=False)[
        "value"
    ].mean()
    maps = panels(results.example, results.step_min)
    return report.write_report(
        folder,
        title="Nowcast verification",
        facts=facts,
        answers=report.verdicts(comparisons),
        animation=report.player(results),
        tables={
            "Pooled over all cases, mean over leads (mm/h)": headline(comparisons),
            "Mean over events, then over leads": headline(by_event.reset_index().assign(versus="")),
        },
        charts=[
            *score_charts(results.scores),
            event_chart(events),
            *location_charts(results.scores),
            Chart("maps", "Observed and forecast rain", "The wettest case.", maps),
        ],
    )
