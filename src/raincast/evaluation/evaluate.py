"""Score models on the same cases."""

import logging
import os
import shutil
import warnings
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from raincast.config.building import Spec
from raincast.config.composing import composed, model_choice
from raincast.config.settings import EvaluateSettings
from raincast.data.periods import cases_digest
from raincast.errors import require_choice, without_credentials
from raincast.evaluation import notes, verifying
from raincast.evaluation.case_studies import cases_by_skill
from raincast.evaluation.cases import events_of
from raincast.evaluation.contenders import ModelChoice
from raincast.evaluation.findings import SAVED_NAME, Findings
from raincast.evaluation.ledger import SUMS
from raincast.evaluation.publishing import publish
from raincast.evaluation.setup import GIVEN_IN_PYTHON, Setup, set_up
from raincast.evaluation.significance import blocks_of
from raincast.evaluation.totals import totals
from raincast.external.forecast_fields import close_files
from raincast.metrics.scorecard import score_table
from raincast.models.base import Nowcaster
from raincast.radar.containers import Source
from raincast.reporting.case_maps import crop_window
from raincast.runs.folder import open_run
from raincast.runs.launchers import is_rank_zero
from raincast.runs.own_code import keep_copy, own_code
from raincast.runs.plan import plan
from raincast.runs.processes import on_devices
from raincast.runs.wiring import left_in_place, make_trainer

log = logging.getLogger(__name__)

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
    folder = Path(settings.run_dir).expanduser()
    setup = set_up(settings, first, baselines, forecasts)
    _check(settings, setup)
    keys = [ledger.key for ledger in setup.loop.ledgers.values()]
    earlier = plan(folder, settings).result or {}
    if earlier.get("inputs") == keys and not setup.afresh and (folder / SAVED_NAME).exists():
        log.warning("%s holds this evaluation, which has finished.", folder)
        return _result(settings, Findings.load(folder), earlier["score"])
    with open_run(settings) as current, left_in_place(setup.models.values()):
        current.record_data(setup.data.first.store)
        _score_what_is_new(settings, setup, folder)
        findings = _findings(settings, setup)
        score = _monitored(settings, setup, findings)
        if is_rank_zero():
            modules = [module for model in setup.models.values() for module in model.modules()]
            keep_copy(own_code(settings.plain(), modules), folder)
            publish(findings, settings, current)
            for outdated in (path for path in (folder / SUMS).iterdir() if path.name not in keys):
                shutil.rmtree(outdated, ignore_errors=True)
            current.finish(score, inputs=keys, cases=cases_digest([setup.cases.sequences]))
        return _result(settings, findings, score)


def _check(settings: EvaluateSettings, setup: Setup) -> None:
    """Refuse now what would otherwise fail when all is scored."""
    entrants = list(setup.loop.entrants.values())
    crop_window(settings.crop, setup.cases.sequences.grid.shape)
    if settings.reference:
        require_choice("reference", settings.reference, dict.fromkeys(setup.groups.values()))
    if settings.members and not any(entrant.members for entrant in entrants):
        log.warning("members=%d has no effect, since no model gives members.", settings.members)
    if settings.monitor.name != "csi":  # the default, which other metrics may leave unused
        with warnings.catch_warnings(action="ignore"):  # of computing before any case
            table = score_table([deepcopy(entrants[0].card).table()], 1)
        names = [*table["metric"].unique(), *verifying.monitorable(settings)]
        require_choice("monitor.name", settings.monitor.name, names)


def _score_what_is_new(settings: EvaluateSettings, setup: Setup, folder: Path) -> None:
    loop, data = setup.loop, setup.data
    for name in setup.afresh if is_rank_zero() else ():
        loop.ledgers[name].clear()
    data.test_cases = loop.remaining(setup.afresh)
    for name, done in loop.done.items():
        if done.any() and name in loop.entrants:
            log.info("%s has %d of its %d cases scored already.", name, done.sum(), len(done))
    if len(data.test_cases):
        make_trainer(settings, folder).test(loop, datamodule=data, verbose=False)


def _findings(settings: EvaluateSettings, setup: Setup) -> Findings:
    loop, source, cases = setup.loop, setup.data.first, setup.cases
    results, further = totals(loop, setup.studies["wettest"])
    times = results.cases.times
    studies = setup.studies | cases_by_skill(settings.case_studies, results.cases)
    for title in (title for title in settings.case_studies if title in studies):
        results.studies[title] = loop.study(studies[title]) | {"members": {}}
    events = events_of(source, settings.part, times)
    blocks = blocks_of(times, settings.bootstrap.block_hours)
    if source.store.event_numbers is not None:
        numbers = source.store.event_numbers[source.store.times.searchsorted(times)]
        blocks = np.unique(numbers, return_inverse=True)[1]
    handovers = next(iter(loop.entrants.values())).handovers
    cautions = [*cases.leaks, *notes.cautions(results, cases, setup.models, handovers)]
    cautions += verifying.cautions(further)
    for sentence in cautions if is_rank_zero() else ():
        log.warning(sentence)
    scope = [*notes.scope(results, settings.part, source, cases, setup.models)]
    scope += [sentence for verifier in loop.verifiers for sentence in verifier.scope()]
    findings = Findings(results, blocks, setup.groups, setup.decibels, events, further)
    findings.models = notes.model_table(setup.models)
    findings.notes = list(map(without_credentials, [*scope, *cautions]))
    findings.reference, findings.crop = settings.reference, settings.crop
    return findings


def _monitored(settings: EvaluateSettings, setup: Setup, findings: Findings) -> float:
    """Average the first model's monitored score, but for thresholds that a baseline has added."""
    (name, model), wanted = next(iter(setup.models.items())), settings.monitor.name
    if wanted in (at_places := verifying.monitored(findings.further, name)):
        return at_places[wanted]
    scores = findings.results.scores
    rows = scores[(scores["model"] == name) & (scores["metric"] == wanted)]
    asked = (setup.metrics.get(wanted) or {}).get("thresholds")
    if asked and model.gives_rate:
        rows = rows[rows["threshold"].isin(np.atleast_1d(asked))]
    return float(rows["value"].mean())


def _result(settings: EvaluateSettings, findings: Findings, score: float) -> EvaluationResult:
    folder = Path(settings.run_dir).expanduser()
    page = folder / "report.html" if settings.report and is_rank_zero() else None
    count, tables = len(findings.results.cases.times), findings.tables()
    return EvaluationResult(findings.scores, findings.summary, score, count, folder, page, tables)
