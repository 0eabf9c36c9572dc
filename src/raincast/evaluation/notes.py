"""The sentences with which a report says what was scored, and what was left out."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import pandas as pd

from raincast.archive.client import shown
from raincast.data.selection import Selection
from raincast.data.source import DataSource
from raincast.evaluation.cases import Cases, trained_parts
from raincast.external.forecasts import StoredRuns
from raincast.models.base import Nowcaster
from raincast.nowcasting.blending import Handover
from raincast.radar.times import show_time
from raincast.reporting.results import Results


def scope(
    results: Results, part: str, data: DataSource, cases: Cases, models: Mapping[str, Nowcaster]
) -> Iterator[str]:
    """Yield the sentences that describe an evaluation."""
    times, shared, grid = results.cases.times, cases.shared, cases.sequences.grid
    period = f"from {show_time(times[0])} to {show_time(times[-1])} UTC"
    cut = "" if grid.shape == data.store.grid.shape else ", the centre of the archive's grid"
    yield (
        f"{len(times)} cases {'of undated events' if data.store.events else period}, with leads "
        f"to {shared.shape[1] * results.step_min:g} min, on {grid}{cut}. A border of "
        f"{data.border} cells and cells with no observation are not scored."
    )
    usual, selection = asdict(Selection()), asdict(data.selections[part])
    chosen = ", ".join(f"{key}={x}" for key, x in selection.items() if x != usual[key])
    yield (
        f"The data is {shown(data.path)}, with data.split.{part}={getattr(data.split, part)}"
        + (f", and the cases are selected by {chosen}." if chosen else ".")
    )
    has_spectra = (results.scores["metric"] == "psd").any()
    for name, model in models.items():
        if has_spectra and model.info.field_is_mean and name not in results.members:
            yield f"{name} is an ensemble mean, and so smooth. members=20 scores its members too."
        if not model.gives_rate:
            fitted = "a probability that was fitted for its lead time on validation data"
            cutoff = fitted if _is_calibrated(model) else getattr(model, "cutoff", "?")
            yield f"{name} gives probabilities; a threshold counts as forecast from {cutoff}."


def cautions(
    results: Results,
    cases: Cases,
    models: Mapping[str, Nowcaster],
    handovers: Mapping[Any, Handover],
) -> Iterator[str]:
    """Yield the sentences that a reader of the scores must not miss."""
    if cases.unobserved:
        yield (
            f"{cases.unobserved} cases are left out, since the radar has no data in their latest "
            "frame or in all their lead times."
        )
    if not (shared := cases.shared).all():
        yield (
            f"All models are scored on what they share: {len(cases.sequences)} of {len(shared)} "
            f"cases, with {shared.sum()} pairs of issue and lead time."
        )
    yield from results.absences
    if results.outages:
        yield (
            f"In {len(results.outages)} cases, first at {show_time(results.outages[0])}, "
            "a radar outage among the inputs was filled, as in a live nowcast."
        )
    for name, stored in cases.stored.items():
        if isinstance(stored, StoredRuns):
            yield (
                f"{name} is a weather model. Each case takes the latest run that started at least "
                f"{stored.runs.delay_min:g} min before, and spreads its totals over the time steps."
            )
    steps = dict.fromkeys(models, int(shared.shape[1]))
    if handovers:
        name, first = next(iter(models)), next(iter(handovers.values()))
        yield from _blending(name, first, len(cases.sequences) - len(handovers))
        steps[name] = first.nowcast_steps
    for name, model in models.items():
        if too_far := model.info.lead_warning(steps[name] * results.step_min):
            yield too_far


def _blending(name: str, handover: Handover, unblended: int) -> Iterator[str]:
    blend = handover.blend
    yield (
        f"The first model, {name}, is blended with {blend.path}: {blend.method}, from "
        f"{blend.start_min:g} to {blend.end_min:g} min, with a delay of {blend.delay_min:g} min."
    )
    if unblended:
        yield f"{unblended} cases have no run to blend with, and are scored with the plain nowcast."
    yield from handover.warnings()


def model_table(models: Mapping[str, Nowcaster]) -> pd.DataFrame:
    """Return the rows of models.csv, which say what each model was."""
    return pd.DataFrame(
        {
            "model": name,
            "calibrated": _calibration_label(model),
            "history": model.history,
            "weights_sha256": model.weights_digest(),
        }
        for name, model in models.items()
    )


def _calibration_label(model: Nowcaster) -> str:
    if not trained_parts(model):
        return "n/a"
    return "yes" if _is_calibrated(model) else "no"


def _is_calibrated(model: Nowcaster) -> bool:
    return any(inner.calibration for inner in trained_parts(model))
