"""Nowcast from the newest frames of a source, once or whenever a frame arrives."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from time import sleep

import numpy as np
import xarray as xr

from raincast.archive.client import is_url, shown
from raincast.archive.dwd import DwdFeed
from raincast.archive.reading import stack_frames
from raincast.archive.recent import Feed, FieldFeed, FileFeed, StoreFeed
from raincast.archive.sample import sample_store
from raincast.archive.sources import SAMPLE
from raincast.archive.store import is_store
from raincast.errors import ConfigError, DataError, RaincastError
from raincast.machine.files import protecting
from raincast.nowcasting import methods
from raincast.nowcasting.forecaster import Forecaster, give_layers
from raincast.nowcasting.inputs import frames_to_read
from raincast.nowcasting.pipeline import prepare, run
from raincast.radar.containers import Source
from raincast.radar.frame import Frame
from raincast.radar.options import ReadOptions
from raincast.radar.scan import no_frames
from raincast.radar.times import parse_time, seconds, show_time, to_utc
from raincast.runs.composing import composed, model_choice
from raincast.runs.inputs import named_files
from raincast.runs.settings import PredictSettings
from raincast.settings.building import build, call
from raincast.workflows.outputs import Outputs

log = logging.getLogger(__name__)

SHOWN_S = 3600
BASELINES = "raincast.models.extrapolation."


def predict(
    source: Source | xr.DataArray,
    model: str | os.PathLike[str] | Forecaster | None = None,
    *,
    steps: int | None = None,
    time: object = None,
    probabilities: bool | None = None,
    thresholds: Sequence[float] | None = None,
    members: int | None = None,
    device: str | None = None,
    output: str | os.PathLike[str] | None = None,
    overrides: Sequence[str] = (),
) -> xr.Dataset:
    """Nowcast from the latest frames of a source, as `raincast predict` does.

    Args:
        source: Radar files, a store, a URL, "dwd", or a DataArray that `raincast.read` gave.
        model: A name, a checkpoint or a model object; by default "pretrained".
        steps: Number of lead times; by default 12.
        time: An earlier issue time than that of the latest frame.
        probabilities: Also give exceedance probabilities.
        thresholds: Also give the exceedance probabilities of just these rain rates in mm/h.
        members: Also draw so many ensemble members.
        device: Where a network runs; by default a GPU if there is one.
        output: A NetCDF or GeoTIFF file to write. By default nothing is written.
        overrides: Further settings as on the command line, such as "bridge=true".

    Returns:
        The nowcast, with the variables of a nowcast file.

    Raises:
        RaincastError: The source or a setting cannot be used.
    """
    groups, values = model_choice(model)
    values |= {
        "steps": steps,
        "probabilities": probabilities,
        "thresholds": None if thresholds is None else np.atleast_1d(thresholds).tolist(),
        "members": members,
        "device": device,
        "output": output,
    }
    if isinstance(source, xr.DataArray):
        values["source"] = "the given frames"
    else:
        values["source"] = source if isinstance(source, str | os.PathLike) else list(source)
    values["time"] = None if time is None else str(time)
    settings = PredictSettings.of(composed("predict", groups, ["output=null", *overrides], values))
    feed = FieldFeed(source) if isinstance(source, xr.DataArray) else None
    model_object = model if isinstance(model, Forecaster) else None
    return run_prediction(settings, model_object, feed, keeps_members=True)


def run_prediction(
    settings: PredictSettings,
    model: Forecaster | None = None,
    feed: Feed | None = None,
    keeps_members: bool = False,
) -> xr.Dataset:
    """Run `raincast predict`. A `model` or a `feed` replaces the one that the settings name."""
    with protecting(named_files(settings)):
        model = _model(settings) if model is None else model
        return _predict(settings, model, feed or _feed(settings), keeps_members)


def _predict(
    settings: PredictSettings, model: Forecaster, feed: Feed, keeps_members: bool
) -> xr.Dataset:
    until = parse_time(settings.time, "time") if settings.time else None
    give_layers([model], settings.layers)
    outputs = Outputs(settings, model, keeps_members)
    if settings.watch:
        if until is not None:
            raise ConfigError("watch=true follows the newest frame, so it cannot take time=.")
        return _watch(model, outputs, feed)
    frames = _recent(settings, model, feed, until)
    if until is not None and frames[-1].time != until and settings.bridge:
        frames += _not_arrived(frames, until)
    if until is not None and frames[-1].time != until:
        raise DataError(
            f"There is no frame for {show_time(until)}; the last before it is "
            f"{show_time(frames[-1].time)}. Set time= to that."
        )
    return _nowcast(model, outputs, frames)


def _model(settings: PredictSettings) -> Forecaster:
    """Load the model.

    A baseline comes without its LightningModule, so that torch is not imported.
    """
    name = str(settings.model.get("_target_")).removeprefix(BASELINES) + "Method"
    if settings.checkpoint or not hasattr(methods, name):
        from raincast.runs.wiring import chosen_model

        return chosen_model(settings, settings.device)
    model = build({**settings.model, "_target_": f"{methods.__name__}.{name}"})
    model.label = settings.model_name
    return model


def _feed(settings: PredictSettings) -> Feed:
    source = settings.source
    if settings.read.get("benchmark") in ("sevir", "shanghai"):
        raise ConfigError("This benchmark holds no rain rates to nowcast. Use `raincast evaluate`.")
    if settings.read.get("separate_events"):
        raise ConfigError(
            "Separate events have no latest frame. Predict from one, with read.start."
        )
    if source == "dwd":
        return call("dwd", DwdFeed, settings.dwd)
    if source == SAMPLE:
        return StoreFeed(sample_store())
    if isinstance(source, str) and is_store(source):
        return StoreFeed(Path(source))
    return FileFeed(source, call("read", ReadOptions, settings.read))


def _recent(
    settings: PredictSettings, model: Forecaster, feed: Feed, until: np.datetime64 | None
) -> list[Frame]:
    frames = feed.recent(frames_to_read(model.history), until)
    if settings.page and len(frames) > 1:
        step_s = max(min(seconds(new.time - old.time) for old, new in pairwise(frames)), 60)
        frames = feed.recent(max(SHOWN_S // step_s + 1, len(frames)), until)
    if not isinstance(feed, FileFeed):
        options = call("read", ReadOptions, settings.read)
        frames = [
            replace(f, usual_s=f.usual_s or options.step_s).within(options.box) for f in frames
        ]
    if not frames:
        when = "" if until is None else f" up to {show_time(until)}"
        raise no_frames(f"{shown(settings.source)}{when}")
    return frames


def _not_arrived(frames: list[Frame], time: np.datetime64) -> list[Frame]:
    """Return a frame of no data for `time`, if that is the next step."""
    step_min = stack_frames(frames).attrs.get("step_min", 0)
    if seconds(time - frames[-1].time) != round(step_min * 60):
        return []
    return [replace(frames[-1], time=time, rate=frames[-1].rate * np.nan)]


def _staleness(settings: PredictSettings, frame: Frame) -> str | None:
    age_s = seconds(to_utc(datetime.now(UTC)) - frame.time)
    if settings.time or age_s <= settings.stale_min * 60:
        return None
    return (
        f"Stale data: the newest frame is of {show_time(frame.time)} UTC, more than "
        f"{settings.stale_min:g} min ago."
    )


def _watch(model: Forecaster, outputs: Outputs, feed: Feed) -> xr.Dataset:
    """Nowcast whenever a frame arrives or changes. Each problem is reported once."""
    settings = outputs.settings
    pause_s = settings.poll_s or (
        30 if isinstance(feed, DwdFeed) or is_url(settings.source) else 0.2
    )
    issued: np.datetime64 | None = None
    tried: list[Frame] = []
    reported: str | None = None
    made = 0
    log.info("Watching %s", shown(settings.source))
    while True:
        try:
            frames = _recent(settings, model, feed, None)
            problem = _staleness(settings, frames[-1])
            time, was_tried = frames[-1].time, {frame.time: frame.rate for frame in tried}
            new = [frame.time for frame in frames] != list(was_tried)
            changed = any(_differ(f.rate, was_tried.get(f.time, f.rate)) for f in frames)
            if (new and (issued is None or time > issued)) or changed:
                tried = frames
                nowcast = _nowcast(model, outputs, frames)
                issued, made, reported = time, made + (time != issued), problem
        except ConfigError:
            raise
        except RaincastError as error:
            problem = f"No nowcast: {error}"
        if problem and problem != reported:
            log.warning(reported := problem)
        if made == settings.stop_after:
            return nowcast
        sleep(pause_s)


def _differ(rate: np.ndarray, before: np.ndarray) -> bool:
    return rate is not before and not np.array_equal(rate, before, equal_nan=True)


def _nowcast(model: Forecaster, outputs: Outputs, frames: list[Frame]) -> xr.Dataset:
    settings, newest, field = outputs.settings, frames[-1], stack_frames(frames)
    if "step_min" not in field.attrs:
        raise DataError("One frame does not show the time step. Add one, or set read.step_min.")
    outputs.places(newest.grid)
    model.use_layers({})  # new files of a predictor may have arrived
    step_min = field.attrs["step_min"]
    inputs = prepare(
        field, model.info, step_min=step_min, bridge=settings.bridge, steps=settings.steps
    )
    if stale := _staleness(settings, newest):
        inputs.warnings.append(stale)
        log.warning(stale)
    forecast = run(
        model,
        inputs,
        settings.steps,
        thresholds=outputs.thresholds() or None,
        members=settings.members,
        seed=settings.seed,
    )
    return outputs.make(forecast, field, newest.grid, inputs)
