"""Score models on the same cases, and write the tables and the report."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from raincast.building import locate
from raincast.checkpoints.loading import load
from raincast.data.datamodule import RadarDataModule
from raincast.evaluation.nowcasts import OBSERVED, Evaluation, Results, shared_leads
from raincast.evaluation.seeds import over_seeds
from raincast.evaluation.significance import bootstrap_settings, compare
from raincast.evaluation.termination import Termination
from raincast.metrics.cases import EVENT_MEAN
from raincast.metrics.ensemble import EnsembleMetric
from raincast.models.base import Nowcaster
from raincast.products.forecasts import StoredForecasts
from raincast.products.spreadsheets import write_csv
from raincast.radar.containers import find_files
from raincast.radar.times import show_time
from raincast.reporting import report
from raincast.reporting.ensemble_charts import ensemble_charts, member_chart
from raincast.reporting.location_charts import location_charts
from raincast.reporting.maps import panels
from raincast.reporting.plotting import Chart
from raincast.reporting.score_charts import event_chart, score_charts, tradeoff_chart
from raincast.reporting.tables import ensemble_table, headline, with_ranges
from raincast.runs.composing import composed, model_choice
from raincast.runs.folder import Run, open_run
from raincast.runs.processes import on_devices
from raincast.runs.settings import EvaluateSettings
from raincast.runs.wiring import chosen_model, left_in_place, make_data, make_trainer, nowcasting

log = logging.getLogger(__name__)

USUAL_MEMBERS = 20
ModelChoice = str | os.PathLike[str] | Nowcaster


@dataclass(frozen=True)
class EvaluationResult:
    """What `raincast.evaluate` returns.

    Attributes:
        scores: Every score for each lead time, as in scores.csv.
        summary: The models by their headline scores, averaged over the lead times.
        score: The first model's monitored score, averaged over lead times and thresholds.
        cases: The number of forecasts that were scored.
        folder: The run's folder.
        report: The path of report.html, or None if none was written.
    """

    scores: pd.DataFrame
    summary: pd.DataFrame
    score: float
    cases: int
    folder: Path
    report: Path | None


def evaluate(
    model: ModelChoice | None = None,
    *,
    baselines: Sequence[ModelChoice] = (),
    data: str | os.PathLike[str] | None = None,
    metrics: str | None = None,
    overrides: Sequence[str] = (),
    run_dir: str | os.PathLike[str] | None = None,
) -> EvaluationResult:
    """`raincast evaluate`. A model is a name, checkpoint or object; `data` a name or a path."""
    groups, values = model_choice(model)
    groups |= {"data": data, "metrics": metrics}
    baselines = [baselines] if isinstance(baselines, str | os.PathLike | Nowcaster) else baselines
    settings = composed("evaluate", groups, overrides, {**values, "run_dir": run_dir})
    first = model if isinstance(model, Nowcaster) else None
    if first is not None:
        settings |= {"model": {}, "model_name": first.label}
    others = [*EvaluateSettings.of(settings).baselines, *baselines]
    settings["baselines"] = [m.label if isinstance(m, Nowcaster) else os.fspath(m) for m in others]
    return run_evaluation(EvaluateSettings.of(settings), first, others)


def run_evaluation(
    settings: EvaluateSettings,
    first: Nowcaster | None = None,
    baselines: Sequence[ModelChoice] | None = None,
) -> EvaluationResult:
    """Run `raincast evaluate`.

    `first` and `baselines` replace the models that the settings name.
    """
    others = settings.baselines if baselines is None else baselines
    return on_devices(partial(_evaluate, settings, first, others), settings.trainer)


def _evaluate(
    settings: EvaluateSettings, first: Nowcaster | None, baselines: Sequence[ModelChoice]
) -> EvaluationResult:
    part = settings.part
    with open_run(settings) as current:
        models = _models(settings, first, baselines)
        history = max(model.history for model in models.values())
        data = make_data(settings, history=history, validation_steps=None)
        cases = data.sequences(part)
        cases = replace(cases, newest_inputs=cases.newest_inputs[:: settings.every])
        current.record_data(data.store)
        stored: dict[str, StoredForecasts] = {}
        for name, source in settings.forecasts.items():
            forecasts = StoredForecasts(source, cases.grid, data.step_s, cases.steps)
            stored[_unused(str(name), {**models, **stored})] = forecasts
        shared = shared_leads(cases.times, cases.steps, stored)
        data.test_cases = cases = replace(
            cases, newest_inputs=cases.newest_inputs[shared.any(axis=1)]
        )
        drawing = {"members": _members(settings), "seed": settings.seed}
        evaluation = Evaluation(
            models, stored, cases, settings.metrics, border=data.border, **drawing
        )
        trainer = make_trainer(settings, current.folder, callbacks=[Termination()])
        with left_in_place(models.values()):
            trainer.test(evaluation, datamodule=data, verbose=False)
        results = evaluation.results
        first_scores = results.scores[results.scores["model"] == next(iter(models))]
        score = float(
            first_scores.loc[first_scores["metric"] == settings.monitor.name, "value"].mean()
        )
        comparisons = compare(
            results.cases, **bootstrap_settings(settings.bootstrap), seed=settings.seed
        )
        page = None
        if trainer.is_global_zero:
            facts = [_scope(results, data, shared)]
            if results.outages:
                facts.append(
                    f"In {len(results.outages)} cases, first at {show_time(results.outages[0])}, "
                    "a radar outage among the inputs was filled, as in a live nowcast."
                )
                log.warning(facts[-1])
            facts += [
                f"{name} gives probabilities; a threshold counts as forecast from {_cutoff(model)}."
                for name, model in models.items()
                if not model.gives_rate
            ]
            events = results.cases.by_event(_event_members(data, part, results), results.step_min)
            page = _publish(settings, current, results, comparisons, events, facts)
        summary, count = headline(comparisons), len(results.cases.times)
        return EvaluationResult(results.scores, summary, score, count, current.folder, page)


def _members(settings: EvaluateSettings) -> int:
    if settings.members is not None:
        return settings.members
    kinds = [locate(spec.get("_target_")) for spec in settings.metrics.values() if spec]
    return USUAL_MEMBERS * any(isinstance(k, type) and issubclass(k, EnsembleMetric) for k in kinds)


def _models(
    settings: EvaluateSettings, first: Nowcaster | None, baselines: Sequence[ModelChoice]
) -> dict[str, Nowcaster]:
    first = chosen_model(settings) if first is None else first
    models = {_unused(settings.name or first.label, {}): first}
    loaded = partial(load, trust=settings.trust, calibrated=settings.calibrated, device="cpu")
    for choice in chain.from_iterable(map(_expanded, baselines)):
        model = choice if isinstance(choice, Nowcaster) else nowcasting(loaded(choice))
        models[_unused(model.label, models)] = model
    for model in models.values():
        model.use_layers(settings.layers)
    return models


def _expanded(choice: ModelChoice) -> Sequence[ModelChoice]:
    return find_files(choice) if isinstance(choice, str) and "*" in choice else [choice]


def _cutoff(model: Any) -> str:
    if getattr(model, "calibration", None):
        return "a probability that was fitted for its lead time on validation data"
    return f"{model.cutoff:g}"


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
    """Say which cases belong to each of the split's events, or else to each day."""
    times = results.cases.times
    if events := data.split.events(part):
        return {event.name: (times >= event.start) & (times <= event.end) for event in events}
    days = times.astype("datetime64[D]")
    return {str(day): days == day for day in np.unique(days)}


def _publish(
    settings: EvaluateSettings,
    current: Run,
    results: Results,
    comparisons: pd.DataFrame,
    events: pd.DataFrame,
    facts: list[str],
) -> Path | None:
    """Write the tables, the report and the W&B panels. Return the report, if one is asked for."""
    folder, page = current.folder, None
    tables = {"cases": results.cases.by_time(), "events": events, "comparisons": comparisons}
    for name, table in {**tables, "scores": results.scores}.items():
        write_csv(table, folder / f"{name}.csv")
    if (seeds := over_seeds(headline(comparisons))) is not None:
        write_csv(seeds, folder / "seeds.csv")
    if settings.report:
        page = _write_report(folder, results, comparisons, events, facts)
        log.info("The report is %s", page)
    if current.wandb:
        from raincast.reporting import dashboard

        dashboard.log_scores(current.wandb, results.scores, headline(comparisons))
        drawn = folder / "figures" / "maps.png" if page else None
        dashboard.log_example(current.wandb, results.example, results.step_min, folder, drawn)
        charts = [*ensemble_charts(results.scores), *member_chart(results)] if not page else None
        dashboard.log_charts(current.wandb, folder / "figures", charts)
    return page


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
    seeds = over_seeds(headline(comparisons))
    ensembles = ensemble_table(results.scores)
    maps = panels(results.example, results.step_min)
    return report.write_report(
        folder,
        title="Nowcast verification",
        facts=facts,
        answers=report.verdicts(comparisons),
        animation=report.player(results),
        tables={
            **({} if ensembles is None else {"Ensembles, mean over leads": ensembles}),
            **({} if seeds is None else {"Mean and range over seeds": with_ranges(seeds)}),
            "Pooled over all cases, mean over leads (mm/h)": headline(comparisons),
            "Mean over events, then over leads": headline(by_event.reset_index().assign(versus="")),
        },
        charts=[
            *([] if seeds is None else [tradeoff_chart(seeds)]),
            *score_charts(results.scores),
            *ensemble_charts(results.scores),
            *member_chart(results),
            event_chart(events),
            *location_charts(results.scores),
            Chart("maps", "Observed and forecast rain", "The wettest case.", maps),
        ],
    )
