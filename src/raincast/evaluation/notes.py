"""The sentences with which a report says what was scored, and what was left out."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from raincast.data.periods import seen_cases
from raincast.data.sequences import Sequences
from raincast.data.source import DataSource
from raincast.evaluation.cases import Cases
from raincast.external.forecasts import StoredRuns
from raincast.models.base import Nowcaster
from raincast.models.trainable import Trainable
from raincast.nowcasting.blending import Handover
from raincast.radar.times import show_time
from raincast.reporting.results import Results


def scope(
    results: Results, data: DataSource, cases: Cases, models: Mapping[str, Nowcaster]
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
    if warning := handover.warning():
        yield warning


def leaks(cases: Sequences, part: str, models: Mapping[str, Nowcaster]) -> Iterator[str]:
    """Yield a warning for each model that was trained or validated on some of the `cases`."""
    splits = {"train": "training"}
    if part == "test":
        splits["validation"] = "validation"
    for name, model in models.items():
        periods = [x for inner in _trained(model) for x in inner.checkpoint_header.periods]
        for split, word in splits.items():
            if (seen := seen_cases(periods, split, cases)).any():
                first, last = map(show_time, cases.times[seen][[0, -1]])
                yield (
                    f"{seen.sum()} of the {len(cases)} cases, from {first} to {last}, lie in the "
                    f"{word} period of {name}, which flatters its scores. Set data.split.{part} "
                    "to dates outside its training and validation periods."
                )


def model_table(models: Mapping[str, Nowcaster]) -> pd.DataFrame:
    """Return the rows of models.csv, which say what each model was."""
    return pd.DataFrame(
        {
            "model": name,
            "calibrated": "yes" if _is_calibrated(model) else "no" if _trained(model) else "n/a",
            "history": model.history,
            "weights_sha256": model.weights_digest(),
        }
        for name, model in models.items()
    )


def _trained(model: Nowcaster) -> list[Trainable]:
    """Return the trained models in `model`, which may wrap some."""
    return [module for module in model.modules() if isinstance(module, Trainable)]


def _is_calibrated(model: Nowcaster) -> bool:
    return any(inner.calibration for inner in _trained(model))
