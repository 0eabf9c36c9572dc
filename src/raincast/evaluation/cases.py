"""Choose the cases of an evaluation."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from raincast.config.building import call
from raincast.config.settings import EvaluateSettings
from raincast.data.periods import seen_cases
from raincast.data.selection import room_around
from raincast.data.sequences import Sequences
from raincast.data.source import DataSource
from raincast.errors import ConfigError, DataError
from raincast.evaluation.absence import shared_leads
from raincast.external.forecasts import LongStepsError, Stored, StoredForecasts, StoredRuns
from raincast.external.weather_model import WeatherModel
from raincast.models.base import Nowcaster
from raincast.models.trainable import Trainable
from raincast.radar.options import ReadOptions
from raincast.radar.times import show_time


@dataclass
class Cases:
    """What an evaluation scores.

    Attributes:
        sequences: The cases, with as many past frames as any of the models needs.
        stored: The stored forecasts, by label.
        shared: Which lead times all of those have, for the cases before any was dropped for that.
        unobserved: Number of cases that are left out because the radar saw nothing.
        leaks: Sentences about cases in a model's training or validation period.
    """

    sequences: Sequences
    stored: dict[str, Stored]
    shared: np.ndarray
    unobserved: int
    leaks: list[str]


def chosen_cases(
    settings: EvaluateSettings,
    data: DataSource,
    models: Mapping[str, Nowcaster],
    forecasts: Mapping[str, Any],
) -> Cases:
    """Return the cases of the split `settings.part` that all stored `forecasts` have."""
    data.fit_to(history=1, train_steps=1)
    cases = data.sequences(settings.part)
    cases = replace(cases, newest_inputs=cases.newest_inputs[:: settings.every])
    cases, leaks = _unseen(cases, settings, models)
    stored = {name: _stored(name, source, data, cases) for name, source in forecasts.items()}
    shared = shared_leads(cases.times, cases.steps, stored.values())
    if not shared.any():
        raise DataError(
            f"None of the {len(cases)} cases has a forecast in all of {', '.join(stored)}. Check "
            "their issue times against data.split.test and data.selection.test."
        )
    cases = replace(cases, newest_inputs=cases.newest_inputs[shared.any(axis=1)])
    for name, model in models.items():
        _require_history(name, model.history, data, cases)
    cases = replace(cases, history=max(model.history for model in models.values()))
    return Cases(cases, stored, shared, data.unobserved(settings.part), leaks)


def events_of(data: DataSource, part: str, times: np.ndarray) -> dict[str, np.ndarray]:
    """Say which `times` belong to each event of the store or the split, or else to each day."""
    if data.store.event_numbers is not None:
        numbers = data.store.event_numbers[data.store.times.searchsorted(times)]
        return {data.store.events[number]: numbers == number for number in np.unique(numbers)}
    if events := data.split.events(part):
        return {event.name: (times >= event.start) & (times <= event.end) for event in events}
    days = times.astype("datetime64[D]")
    return {str(day): days == day for day in np.unique(days)}


def trained_parts(model: Nowcaster) -> list[Trainable]:
    """Return the trained models in `model`, which may wrap some."""
    return [module for module in model.modules() if isinstance(module, Trainable)]


def _unseen(
    cases: Sequences, settings: EvaluateSettings, models: Mapping[str, Nowcaster]
) -> tuple[Sequences, list[str]]:
    """Leave out the cases that any model was trained or validated on, and say which."""
    splits = {"train": "training"} | (
        {"validation": "validation"} if settings.part == "test" else {}
    )
    outcome = (
        "They flatter its scores." if settings.score_seen_cases else "They are left out for all."
    )
    any_seen, sentences = np.zeros(len(cases), bool), []
    for name, model in models.items():
        periods = [x for inner in trained_parts(model) for x in inner.checkpoint_header.periods]
        for split, word in splits.items():
            if (seen := seen_cases(periods, split, cases)).any():
                any_seen |= seen
                first, last = map(show_time, cases.times[seen][[0, -1]])
                sentences.append(
                    f"{seen.sum()} of the {len(cases)} cases, from {first} to {last}, lie in the "
                    f"{word} period of {name}."
                )
    if not settings.score_seen_cases:
        if any_seen.all():
            raise DataError(
                f"{' '.join(sentences)} That leaves none. Set data.split.{settings.part} to other "
                "dates, or score them anyway with score_seen_cases=true."
            )
        cases = replace(cases, newest_inputs=cases.newest_inputs[~any_seen])
    return cases, [f"{sentence} {outcome}" for sentence in sentences]


def _require_history(name: str, history: int, data: DataSource, cases: Sequences) -> None:
    """Unless data.history forbids it, a model may look further back wherever there are frames."""
    anywhere = np.ones(len(data.store), bool)
    available = 1 + room_around(data.store.records, data.step_s, anywhere)[cases.newest_inputs, 0]
    if data.stated_history is not None and history > data.stated_history:
        reason = f"but data.history={data.stated_history}"
    elif short := np.count_nonzero(available < history):
        reason = f"and {short} of the {len(cases)} cases have fewer"
    else:
        return
    raise ConfigError(
        f"{name} needs {history} past frames, {reason}. Set +data.history={history}, which "
        "changes the cases of every model."
    )


def _stored(name: str, source: Any, data: DataSource, cases: Sequences) -> Stored:
    options = dict(source) if isinstance(source, dict) else {"path": source}
    if (source := options.pop("path", None)) is None:
        raise ConfigError(f"forecasts.{name} needs a path, as in +forecasts.{name}.path=PATH.")
    if options.get("times") is not None:
        times = cases.times if str(options["times"]) == "cases" else options["times"]
        options["times"] = list(map(str, times))
    timing = {key: options.pop(key) for key in ("delay_min", "max_age_min") if key in options}
    overrides = call(f"forecasts.{name}", ReadOptions, options)
    if not timing:
        with suppress(LongStepsError):
            return StoredForecasts(
                source, cases.grid, data.step_s, cases.steps, overrides, data.options
            )
    if "delay_min" not in timing:
        raise ConfigError(
            f"{name} is a weather model, whose runs arrive hours after they start. Say how many "
            f"minutes, with +forecasts.{name}.path=PATH +forecasts.{name}.delay_min=120."
        )
    return StoredRuns(
        WeatherModel(source, cases.grid, overrides, **timing), data.step_s, cases.steps
    )
