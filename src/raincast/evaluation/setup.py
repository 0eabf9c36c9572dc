"""From the settings of an evaluation to its loop: the entrants, their cases and their ledgers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from raincast.archive.items import fingerprint
from raincast.config.building import Spec, call, locate
from raincast.config.settings import EvaluateSettings
from raincast.data.datamodule import RadarDataModule
from raincast.data.periods import cases_digest
from raincast.data.sequences import Sequences
from raincast.data.source import DataSource
from raincast.errors import ConfigError, DataError
from raincast.evaluation import verifying
from raincast.evaluation.case_studies import named_cases
from raincast.evaluation.cases import Cases, chosen_cases, events_of
from raincast.evaluation.contenders import ModelChoice, labelled_models
from raincast.evaluation.entrants import Entrant, Scoring
from raincast.evaluation.ledger import Ledger
from raincast.evaluation.loop import Evaluation
from raincast.external.weather_model import NoRunError
from raincast.metrics.ensemble import EnsembleMetric
from raincast.models.base import Nowcaster
from raincast.nowcasting.blending import Blend, Handover
from raincast.radar.units import MARSHALL_PALMER, ZR, as_rates, in_dbz
from raincast.reporting.results import OBSERVED
from raincast.runs.inputs import digest, named_files
from raincast.runs.own_code import own_code
from raincast.runs.wiring import make_data

USUAL_MEMBERS = 20
GIVEN_IN_PYTHON = "(given in Python)"


@dataclass
class Setup:
    """An evaluation that is ready to run.

    Attributes:
        loop: The loop.
        data: The data module.
        cases: What is scored.
        models: The models, by label.
        groups: For each label, the group of seeds that it belongs to.
        metrics: The metrics that were asked for, with thresholds in the unit that is scored.
        decibels: For each threshold that was given in dBZ, that reflectivity.
        studies: The issue time of each case that is drawn, by its title. The first is the wettest.
        afresh: The labels whose saved sums cannot be trusted, since an object from Python may have
            changed unseen.
    """

    loop: Evaluation
    data: RadarDataModule
    cases: Cases
    models: dict[str, Nowcaster]
    groups: dict[str, str]
    metrics: Spec
    decibels: dict[float, float]
    studies: dict[str, np.datetime64]
    afresh: list[str]


def set_up(
    settings: EvaluateSettings,
    first: Nowcaster | None,
    baselines: Sequence[ModelChoice],
    forecasts: Mapping[str, Any],
) -> Setup:
    """Load and check all that an evaluation needs. The other arguments replace its `settings`."""
    models, groups, specs = labelled_models(settings, first, baselines, list(map(str, forecasts)))
    data = make_data(settings, validation_steps=None)
    source, stored = (
        data.first,
        dict(zip(list(groups)[len(models) :], forecasts.values(), strict=True)),
    )
    cases = chosen_cases(settings, source, models, stored)
    sequences = cases.sequences
    if 2 * source.border >= min(sequences.grid.shape):
        raise ConfigError(
            f"data.border={source.border} leaves nothing of {sequences.grid}. Lower it."
        )
    metrics, decibels = _thresholds_as_numbers(settings.metrics, source)
    scoring = Scoring(
        sequences, metrics, source.border, settings.seed, source.unit, source.options.zr
    )
    scoring, members = scoring.widened(list(models.values())), _members(settings)
    entrants: dict[str, Entrant] = {}
    for name, each in (models | cases.stored).items():
        handovers = None if entrants else _handovers(settings, sequences)
        entrants[name] = Entrant(each, scoring, members, handovers)
    events = events_of(source, settings.part, sequences.times)
    studies = named_cases(["wettest", *settings.case_studies], sequences, events)
    verifiers = list(verifying.verifiers(settings, sequences, models))
    ledgers = _ledgers(settings, scoring, entrants, specs)
    loop = Evaluation(
        entrants, ledgers, scoring, verifiers, [*studies.values()], settings.save_every_min
    )
    afresh = [name for name, spec in specs.items() if spec is None]
    if GIVEN_IN_PYTHON in settings.forecasts.values():
        afresh = list(ledgers)
    return Setup(loop, data, cases, models, groups, metrics, decibels, studies, afresh)


def _ledgers(
    settings: EvaluateSettings, scoring: Scoring, entrants: Mapping[str, Entrant], specs: Spec
) -> dict[str, Ledger]:
    """Key each ledger by what its scores rest on, as far as the run's settings do not pin that."""
    cases, folder = scoring.cases, Path(settings.run_dir).expanduser()
    # Stored forecasts decide the cells of all models. Models count by their weights.
    files = list(map(fingerprint, named_files(settings, but=("checkpoint", "baselines"))))
    shared: list[Any] = [
        cases.store.identity,
        cases_digest([cases]),
        scoring.metrics,
        settings.forecasts,
    ]
    shared += [files, own_code({"metrics": settings.metrics})]
    facts: dict[str, Any] = {OBSERVED: OBSERVED}
    for name, entrant in entrants.items():
        fact: Any = name
        if not entrant.is_stored:
            code = own_code({"model": specs[name]}, entrant.source.modules())
            fact = [specs[name], entrant.source.weights_digest(), code, bool(entrant.handovers)]
        while fact in facts.values():  # the same model once more
            fact = [fact]
        facts[name] = fact
    return {name: Ledger(folder, digest(shared, fact)) for name, fact in facts.items()}


def _handovers(settings: EvaluateSettings, cases: Sequences) -> dict[np.datetime64, Handover]:
    """Choose the weather model's run of each case that has one. It is an error if none has."""
    blend = call("blend", Blend, settings.blend)
    if not blend.path:
        return {}
    blend.require_delay()
    runs, handovers, reasons = blend.runs(cases.grid), {}, []
    for time in cases.times:
        try:
            handovers[time] = blend.at(runs, time, (cases.store.step_s or 0) / 60, cases.steps)
        except NoRunError as error:
            reasons.append(error)
    if not handovers:
        raise DataError(f"No case can be blended. {reasons[0]}")
    return handovers


def _thresholds_as_numbers(metrics: Spec, data: DataSource) -> tuple[Spec, dict[float, float]]:
    """Convert thresholds in dBZ to the unit that is scored. Also return each one's dBZ."""
    relation = ZR(*data.options.zr) if data.options.zr else MARSHALL_PALMER
    converted = dict(metrics)
    decibels: dict[float, float] = {}
    for name, spec in metrics.items():
        if spec and isinstance(given := spec.get("thresholds"), list | str):
            given = [given] if isinstance(given, str) else given
            in_decibels = list(map(in_dbz, given))
            if data.unit == "sevir" and any(in_decibels):
                raise ConfigError(f"SEVIR has no dBZ. Give metrics.{name}.thresholds in its codes.")
            levels: Any
            if data.unit == "shanghai":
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
