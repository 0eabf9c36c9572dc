"""Score models on the same cases."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from raincast.config.building import Spec, call, locate
from raincast.config.composing import composed, model_choice
from raincast.config.settings import EvaluateSettings
from raincast.data.datamodule import RadarDataModule
from raincast.data.periods import cases_digest
from raincast.errors import ConfigError, require_choice
from raincast.evaluation import notes, verifying
from raincast.evaluation.case_studies import cases_by_skill, named_cases
from raincast.evaluation.cases import Cases, chosen_cases, events_of
from raincast.evaluation.contenders import ModelChoice, labelled_models
from raincast.evaluation.findings import Findings
from raincast.evaluation.loop import Evaluation
from raincast.evaluation.publishing import publish
from raincast.evaluation.saved import SAVED_NAME
from raincast.evaluation.significance import bootstrap_settings, compare, intervals_by_lead
from raincast.evaluation.termination import Termination
from raincast.external.forecast_fields import close_files
from raincast.metrics.ensemble import EnsembleMetric
from raincast.models.base import Nowcaster
from raincast.nowcasting.blending import Blend
from raincast.radar.containers import Source
from raincast.radar.units import MARSHALL_PALMER, ZR, as_rates, in_dbz
from raincast.reporting.case_maps import crop_window
from raincast.reporting.results import Results
from raincast.runs.folder import open_run
from raincast.runs.inputs import inputs_digest
from raincast.runs.launchers import is_rank_zero
from raincast.runs.own_code import keep_copy, own_code
from raincast.runs.plan import plan
from raincast.runs.processes import on_devices
from raincast.runs.wiring import left_in_place, make_data, make_trainer

log = logging.getLogger(__name__)

USUAL_MEMBERS = 20
GIVEN_IN_PYTHON = "(given in Python)"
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


class _Parts(NamedTuple):
    """The models by label, the group of each label, the data and its cases."""

    models: dict[str, Nowcaster]
    groups: dict[str, str]
    data: RadarDataModule
    cases: Cases


def evaluate(
    model: ModelChoice | None = None,
    *,
    baselines: Sequence[ModelChoice] = (),
    data: str | os.PathLike[str] | None = None,
    metrics: str | None = None,
    overrides: Sequence[str] = (),
    run_dir: str | os.PathLike[str] | None = None,
    forecasts: Forecasts | None = None,
    blend: str | os.PathLike[str] | None = None,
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
        blend: The runs of a weather model with which `model`, but no baseline, is blended.

    Returns:
        The scores, and where they were written.

    Raises:
        RaincastError: A setting, a model or the data cannot be used.
    """
    groups, values = model_choice(model)
    groups |= {"data": data, "metrics": metrics}
    baselines = [baselines] if isinstance(baselines, str | os.PathLike | Nowcaster) else baselines
    values |= {"run_dir": run_dir, "blend.path": blend}
    settings = composed("evaluate", groups, overrides, values)
    first = model if isinstance(model, Nowcaster) else None
    if first is not None:
        settings |= {"model": {}, "model_name": first.label}
    others = [*EvaluateSettings.of(settings).baselines, *baselines]
    settings["baselines"] = [m.label if isinstance(m, Nowcaster) else os.fspath(m) for m in others]
    for name, source in (forecasts or {}).items():
        is_path = isinstance(source, str | os.PathLike)
        settings["forecasts"][name] = str(source) if is_path else GIVEN_IN_PYTHON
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
    folder = Path(settings.run_dir).expanduser()
    parts = None
    if earlier := plan(folder, settings).result:
        parts = _parts(settings, first, baselines, forecasts)
        inputs = _inputs_digest(settings, parts, [first, *baselines])
        if inputs and inputs == earlier.get("inputs") and (folder / SAVED_NAME).exists():
            log.warning("%s holds this evaluation, which has finished.", folder)
            findings = Findings.load(folder)
            return _result(settings, findings, earlier["score"])
        log.warning("%s is scored again, since its models or data may have changed.", folder)
    with open_run(settings) as current:
        parts = parts or _parts(settings, first, baselines, forecasts)
        models, groups, data, cases = parts
        current.record_data(data.first.store)
        warnings = list(notes.leaks(cases.sequences, settings.part, models))
        _warn(warnings)
        metrics, decibels = _thresholds_as_numbers(settings.metrics, data)
        evaluation = _scored(settings, parts, metrics)
        results, further = evaluation.results, evaluation.further
        events = events_of(data.first, settings.part, results.cases.times)
        blocks = np.argmax(list(events.values()), axis=0) if data.first.store.events else None
        draws = {**bootstrap, "seed": settings.seed, "events": blocks, "groups": groups}
        findings = Findings(results, compare(results.cases, **draws), groups, decibels)
        findings.models = notes.model_table(models)
        findings.intervals = intervals_by_lead(results.cases, results.step_min, **draws)
        findings.events, findings.further = events, further
        score = verifying.monitored(further, next(iter(models))).get(settings.monitor.name)
        score = _score(settings, results, models, metrics) if score is None else score
        if is_rank_zero():
            cautions = [
                *notes.cautions(results, cases, models, evaluation.handovers),
                *verifying.cautions(further),
            ]
            _warn(cautions)
            findings.notes = [
                *notes.scope(results, data.first, cases, models),
                *warnings,
                *cautions,
            ]
            modules = [module for model in models.values() for module in model.modules()]
            keep_copy(own_code(settings.plain(), modules), folder)
            publish(findings, settings, current)
            inputs = _inputs_digest(settings, parts, [first, *baselines])
            current.finish(score, inputs=inputs, cases=cases_digest([cases.sequences]))
        return _result(settings, findings, score)


def _parts(
    settings: EvaluateSettings,
    first: Nowcaster | None,
    baselines: Sequence[ModelChoice],
    forecasts: Forecasts,
) -> _Parts:
    models, groups = labelled_models(settings, first, baselines, list(map(str, forecasts)))
    data = make_data(settings, validation_steps=None)
    stored_labels = list(groups)[len(models) :]
    sources = dict(zip(stored_labels, forecasts.values(), strict=True))
    return _Parts(models, groups, data, chosen_cases(settings, data.first, models, sources))


def _scored(settings: EvaluateSettings, parts: _Parts, metrics: Spec) -> Evaluation:
    models, _, data, cases = parts
    blend = call("blend", Blend, settings.blend)
    evaluation = Evaluation(
        models,
        cases.stored,
        cases.sequences,
        metrics,
        border=data.first.border,
        members=_members(settings),
        seed=settings.seed,
        unit=data.first.unit,
        zr=data.first.options.zr,
        verifiers=list(verifying.verifiers(settings, cases.sequences, models)),
        blend=blend if blend.path else None,
    )
    events = events_of(data.first, settings.part, cases.sequences.times)
    studies = named_cases(settings.case_studies, cases.sequences, events)
    crop_window(settings.crop, cases.sequences.grid.shape)
    if settings.members and not evaluation.counts:
        log.warning(
            "members=%d has no effect, since no model here gives members.", settings.members
        )
    if settings.monitor.name != "csi":  # the default, which other metrics may leave unused
        names = [*evaluation.score_names(), *verifying.monitorable(settings)]
        require_choice("monitor.name", settings.monitor.name, names)
    data.test_cases = cases.sequences
    folder = Path(settings.run_dir).expanduser()
    trainer = make_trainer(settings, folder, callbacks=[Termination()])
    with left_in_place(models.values()):
        trainer.test(evaluation, datamodule=data, verbose=False)
    results = evaluation.results
    if is_rank_zero():
        studies |= cases_by_skill(settings.case_studies, results.cases)
        results.studies = {
            k: {"time": t, "fields": evaluation.fields(t)} for k, t in studies.items()
        }
    return evaluation


def _score(
    settings: EvaluateSettings, results: Results, models: Mapping[str, Nowcaster], metrics: Spec
) -> float:
    """Average the first model's monitored score, but for thresholds that a baseline has added."""
    name, model = next(iter(models.items()))
    scores = results.scores
    rows = scores[(scores["model"] == name) & (scores["metric"] == settings.monitor.name)]
    asked = (metrics.get(settings.monitor.name) or {}).get("thresholds")
    if asked and model.gives_rate:
        rows = rows[rows["threshold"].isin(np.atleast_1d(asked))]
    return float(rows["value"].mean())


def _result(settings: EvaluateSettings, findings: Findings, score: float) -> EvaluationResult:
    folder = Path(settings.run_dir).expanduser()
    page = folder / "report.html" if settings.report and is_rank_zero() else None
    count = len(findings.results.cases.times)
    tables = findings.tables()
    return EvaluationResult(findings.scores, findings.summary, score, count, folder, page, tables)


def _inputs_digest(
    settings: EvaluateSettings, parts: _Parts, choices: Sequence[object]
) -> str | None:
    """Digest what the settings name but do not show. An object from Python gives None."""
    has_objects = any(isinstance(choice, Nowcaster) for choice in choices)
    if has_objects or GIVEN_IN_PYTHON in settings.forecasts.values():
        return None
    modules = [module for model in parts.models.values() for module in model.modules()]
    weights = {name: model.weights_digest() for name, model in parts.models.items()}
    frames = (parts.data.first.store.identity, cases_digest([parts.cases.sequences]))
    return inputs_digest(settings, weights, frames, objects=modules)


def _warn(sentences: Sequence[str]) -> None:
    for sentence in sentences if is_rank_zero() else ():
        log.warning(sentence)


def _thresholds_as_numbers(metrics: Spec, data: RadarDataModule) -> tuple[Spec, dict[float, float]]:
    """Convert thresholds in dBZ to the unit that is scored. Also return each one's dBZ."""
    relation = ZR(*data.first.options.zr) if data.first.options.zr else MARSHALL_PALMER
    converted = dict(metrics)
    decibels: dict[float, float] = {}
    for name, spec in metrics.items():
        if spec and isinstance(given := spec.get("thresholds"), list | str):
            given = [given] if isinstance(given, str) else given
            in_decibels = list(map(in_dbz, given))
            if data.first.unit == "sevir" and any(in_decibels):
                raise ConfigError(f"SEVIR has no dBZ. Give metrics.{name}.thresholds in its codes.")
            levels: Any
            if data.first.unit == "shanghai":
                levels = in_decibels = [dbz or x for dbz, x in zip(in_decibels, given, strict=True)]
            else:
                levels = as_rates(given, relation)
            converted[name] = {**spec, "thresholds": levels}
            pairs = zip(levels, in_decibels, strict=True)
            decibels |= {level: dbz for level, dbz in pairs if dbz is not None}
    return converted, decibels


def _members(settings: EvaluateSettings) -> int:
    if settings.members is not None:
        return settings.members
    kinds = [locate(spec.get("_target_")) for spec in settings.metrics.values() if spec]
    scores_members = any(isinstance(k, type) and issubclass(k, EnsembleMetric) for k in kinds)
    return USUAL_MEMBERS if scores_members or settings.rules else 0
