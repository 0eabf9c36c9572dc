"""Score models on the same cases."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from raincast.checkpoints.loading import from_config, load, model_config
from raincast.data.datamodule import RadarDataModule
from raincast.data.sequences import Sequences
from raincast.errors import ConfigError, require_choice
from raincast.evaluation.nowcasts import OBSERVED, Evaluation, Results, shared_leads
from raincast.evaluation.seeds import labels_for
from raincast.evaluation.significance import bootstrap_settings, compare
from raincast.evaluation.termination import Termination
from raincast.metrics.ensemble import EnsembleMetric
from raincast.models.base import Nowcaster
from raincast.models.trainable import Trainable
from raincast.products.forecast_fields import close_files
from raincast.products.forecasts import StoredForecasts
from raincast.radar.containers import Source, find_files
from raincast.radar.options import ReadOptions
from raincast.radar.times import show_time
from raincast.radar.units import MARSHALL_PALMER, ZR, as_rates, in_dbz
from raincast.runs.composing import composed, model_choice
from raincast.runs.folder import open_run
from raincast.runs.processes import on_devices
from raincast.runs.settings import EvaluateSettings
from raincast.runs.wiring import chosen_model, left_in_place, make_data, make_trainer, nowcasting
from raincast.settings.building import Spec, call, locate
from raincast.workflows.findings import Findings

log = logging.getLogger(__name__)

USUAL_MEMBERS = 20
ModelChoice = str | os.PathLike[str] | Nowcaster
Forecasts = Mapping[str, Source | xr.DataArray | xr.Dataset | Spec]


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
        tables: The tables that the command prints, by title. They pool the seeds of a model.
    """

    scores: pd.DataFrame
    summary: pd.DataFrame
    score: float
    cases: int
    folder: Path
    report: Path | None
    tables: Mapping[str, pd.DataFrame] | None = None


def evaluate(
    model: ModelChoice | None = None,
    *,
    baselines: Sequence[ModelChoice] = (),
    data: str | os.PathLike[str] | None = None,
    metrics: str | None = None,
    overrides: Sequence[str] = (),
    run_dir: str | os.PathLike[str] | None = None,
    forecasts: Forecasts | None = None,
) -> EvaluationResult:
    """Score models on the same cases and write a report, as `raincast evaluate` does.

    Args:
        model: A model's name, a checkpoint, a run's folder or a model object; by default
            "pretrained".
        baselines: Further models, likewise, or globs of checkpoints, or models' YAML files.
        data: The name of a data config, or the path of radar files or a store; by default the
            sample.
        metrics: The name of a metrics config, such as "benchmark"; by default "all".
        overrides: Further settings as on the command line, such as "data.steps=24".
        run_dir: The folder for the tables and the report; by default a new one under runs/.
        forecasts: Forecasts that were made elsewhere, by label. Each is a path, or a DataArray
            with the axes (forecast_reference_time, lead_time, [member,] y, x). For settings of its
            own, give a dict of "path" (which may be an array) and arguments of `raincast.read`.

    Returns:
        The scores, and where they were written.

    Raises:
        RaincastError: A setting, a model or the data cannot be used.
    """
    groups, values = model_choice(model)
    groups |= {"data": data, "metrics": metrics}
    baselines = [baselines] if isinstance(baselines, str | os.PathLike | Nowcaster) else baselines
    settings = composed("evaluate", groups, overrides, {**values, "run_dir": run_dir})
    first = model if isinstance(model, Nowcaster) else None
    if first is not None:
        settings |= {"model": {}, "model_name": first.label}
    others = [*EvaluateSettings.of(settings).baselines, *baselines]
    settings["baselines"] = [m.label if isinstance(m, Nowcaster) else os.fspath(m) for m in others]
    for name, source in (forecasts or {}).items():
        is_path = isinstance(source, str | os.PathLike)
        settings["forecasts"][name] = str(source) if is_path else "(given in Python)"
    return run_evaluation(EvaluateSettings.of(settings), first, others, forecasts)


def run_evaluation(
    settings: EvaluateSettings,
    first: Nowcaster | None = None,
    baselines: Sequence[ModelChoice] | None = None,
    forecasts: Forecasts | None = None,
) -> EvaluationResult:
    """Run `raincast evaluate`. The other arguments replace what the settings name."""
    others = settings.baselines if baselines is None else baselines
    stored = {**settings.forecasts, **(forecasts or {})}
    try:
        return on_devices(partial(_evaluate, settings, first, others, stored), settings.trainer)
    finally:
        close_files()


def _evaluate(
    settings: EvaluateSettings,
    first: Nowcaster | None,
    baselines: Sequence[ModelChoice],
    forecasts: Forecasts,
) -> EvaluationResult:
    bootstrap = bootstrap_settings(settings.bootstrap)
    with open_run(settings) as current:
        models, groups = _models(settings, first, baselines, list(map(str, forecasts)))
        history = max(model.history for model in models.values())
        data = make_data(settings, history=history, validation_steps=None)
        current.record_data(data.store)
        stored_labels = list(groups)[len(models) :]
        sources = dict(zip(stored_labels, forecasts.values(), strict=True))
        cases, stored, shared = _shared_cases(settings, data, sources)
        metrics, decibels = _in_mm_h(settings.metrics, data.options)
        members = _members(settings)
        evaluation = Evaluation(
            models, stored, cases, metrics, border=data.border, members=members, seed=settings.seed
        )
        if settings.monitor.name != "csi":  # the default, which other metrics may leave unused
            require_choice("monitor.name", settings.monitor.name, evaluation.score_names())

        data.test_cases = cases
        trainer = make_trainer(settings, current.folder, callbacks=[Termination()])
        with left_in_place(models.values()):
            trainer.test(evaluation, datamodule=data, verbose=False)

        results = evaluation.results
        numbers = data.store.event_numbers
        events = None if numbers is None else numbers[cases.newest_inputs]
        comparisons = compare(results.cases, **bootstrap, seed=settings.seed, events=events)
        findings = Findings(results, comparisons, groups, decibels)
        page = None
        if trainer.is_global_zero:
            notes = _notes(results, data, shared, models)
            page = findings.publish(settings, current, _events(data, settings.part, cases), notes)
        rows = results.scores[results.scores["model"] == next(iter(models))]
        score = float(rows.loc[rows["metric"] == settings.monitor.name, "value"].mean())
        return EvaluationResult(
            findings.scores,
            findings.summary,
            score,
            len(cases),
            current.folder,
            page,
            findings.tables(),
        )


def _shared_cases(
    settings: EvaluateSettings, data: RadarDataModule, sources: Forecasts
) -> tuple[Sequences, dict[str, StoredForecasts], np.ndarray]:
    """Return the cases that all stored forecasts have, those forecasts, and `shared_leads`."""
    cases = data.sequences(settings.part)
    cases = replace(cases, newest_inputs=cases.newest_inputs[:: settings.every])
    stored = {name: _stored(name, source, data, cases) for name, source in sources.items()}
    shared = shared_leads(cases.times, cases.steps, stored)
    return replace(cases, newest_inputs=cases.newest_inputs[shared.any(axis=1)]), stored, shared


def _models(
    settings: EvaluateSettings,
    first: Nowcaster | None,
    baselines: Sequence[ModelChoice],
    stored_names: Sequence[str],
) -> tuple[dict[str, Nowcaster], dict[str, str]]:
    """Load the models by label, and give each label, then each stored forecast's, its group."""
    models = _loaded(first or settings.checkpoint or chosen_model(settings), settings)
    for choice in baselines:
        if isinstance(choice, str) and choice.endswith(".yaml"):
            spec = model_config(Path(choice))
            models.append(from_config(spec, Path(choice).stem, calibrated=settings.calibrated))
        else:
            models += _loaded(choice, settings)
    for model in models:
        model.use_layers(settings.layers)
    used = {layer.name for model in models for layer in model.info.layers.each}
    if unused := settings.layers.keys() - used:
        raise ConfigError(f"No model here was trained with the layer {min(unused)}. Leave it out.")
    names = [settings.name or models[0].label, *(model.label for model in models[1:])]
    runs: list[Spec] = [m.checkpoint_header.run if isinstance(m, Trainable) else {} for m in models]
    runs += [{} for _ in stored_names]
    _, *labels = labels_for([OBSERVED, *names, *stored_names], [{}, *runs])
    by_label = {label.name: model for label, model in zip(labels, models, strict=False)}
    return by_label, dict(labels)


def _loaded(choice: ModelChoice, settings: EvaluateSettings) -> list[Nowcaster]:
    if isinstance(choice, Nowcaster):
        return [choice]
    loaded = partial(load, trust=settings.trust, calibrated=settings.calibrated, device="cpu")
    return [nowcasting(loaded(path)) for path in _expanded(choice)]


def _expanded(choice: str | os.PathLike[str]) -> Sequence[str | os.PathLike[str]]:
    """Expand a glob. A folder that it matches stands for the run, or else for its checkpoints."""
    if not isinstance(choice, str) or "*" not in choice:
        return [choice]
    found = [path for path in find_files(choice) if path.suffix in (".ckpt", ".h5", ".hdf5")]
    runs = [path for path in found if path.name == "best.ckpt"]
    return runs if runs and not choice.endswith(".ckpt") else found or find_files(choice)


def _stored(name: str, source: Any, data: RadarDataModule, cases: Sequences) -> StoredForecasts:
    options = dict(source) if isinstance(source, dict) else {"path": source}
    if (source := options.pop("path", None)) is None:
        raise ConfigError(f"forecasts.{name} needs a path, as in +forecasts.{name}.path=PATH.")
    if options.get("times") is not None:
        times = cases.times if str(options["times"]) == "cases" else options["times"]
        options["times"] = list(map(str, times))
    overrides = call(f"forecasts.{name}", ReadOptions, options)
    return StoredForecasts(source, cases.grid, data.step_s, cases.steps, overrides, data.options)


def _in_mm_h(metrics: Spec, options: ReadOptions) -> tuple[Spec, dict[float, float]]:
    """Convert thresholds in dBZ by the data's Z-R relation. Also return each one's dBZ."""
    relation = ZR(*options.zr) if options.zr else MARSHALL_PALMER
    converted = dict(metrics)
    decibels: dict[float, float] = {}
    for name, spec in metrics.items():
        if spec and isinstance(given := spec.get("thresholds"), list | str):
            given = [given] if isinstance(given, str) else given
            converted[name] = {**spec, "thresholds": (rates := as_rates(given, relation))}
            pairs = zip(rates, map(in_dbz, given), strict=True)
            decibels |= {rate: dbz for rate, dbz in pairs if dbz is not None}
    return converted, decibels


def _members(settings: EvaluateSettings) -> int:
    if settings.members is not None:
        return settings.members
    kinds = [locate(spec.get("_target_")) for spec in settings.metrics.values() if spec]
    scores_members = any(isinstance(k, type) and issubclass(k, EnsembleMetric) for k in kinds)
    return USUAL_MEMBERS if scores_members else 0


def _notes(
    results: Results, data: RadarDataModule, shared: np.ndarray, models: Mapping[str, Any]
) -> list[str]:
    """Return the sentences with which the report says what was scored."""
    times = results.cases.times
    period = f"from {show_time(times[0])} to {show_time(times[-1])} UTC"
    notes = [
        f"{len(times)} cases {'of undated events' if data.store.events else period}, with leads "
        f"to {shared.shape[1] * results.step_min:g} min, on {data.store.grid}. A border of "
        f"{data.border} cells and cells with no observation are not scored."
    ]
    if not shared.all():
        notes[0] += (
            f" All models are scored on what they share: {len(times)} of {len(shared)} cases, "
            f"with {shared.sum()} pairs of issue and lead time."
        )
    if results.outages:
        notes.append(
            f"In {len(results.outages)} cases, first at {show_time(results.outages[0])}, "
            "a radar outage among the inputs was filled, as in a live nowcast."
        )
        log.warning(notes[-1])
    for name, model in models.items():
        if too_far := model.info.lead_warning(shared.shape[1] * results.step_min):
            notes.append(too_far)
            log.warning(too_far)
        if not model.gives_rate:
            fitted = "a probability that was fitted for its lead time on validation data"
            cutoff = (
                fitted if getattr(model, "calibration", None) else getattr(model, "cutoff", "?")
            )
            notes.append(
                f"{name} gives probabilities; a threshold counts as forecast from {cutoff}."
            )
    return notes


def _events(data: RadarDataModule, part: str, cases: Sequences) -> dict[str, np.ndarray]:
    """Say which cases belong to each of the store's or the split's events, or else to each day."""
    times = cases.times
    if data.store.event_numbers is not None:
        numbers = data.store.event_numbers[cases.newest_inputs]
        return {data.store.events[number]: numbers == number for number in np.unique(numbers)}
    if events := data.split.events(part):
        return {event.name: (times >= event.start) & (times <= event.end) for event in events}
    days = times.astype("datetime64[D]")
    return {str(day): days == day for day in np.unique(days)}
