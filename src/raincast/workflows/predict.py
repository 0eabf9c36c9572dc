"""Nowcast from the newest frames of a source, once or whenever a frame arrives."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from time import sleep

import numpy as np
import pandas as pd
import xarray as xr

from raincast.archive.dwd import DwdFeed
from raincast.archive.reading import stack_frames
from raincast.archive.recent import Feed, FieldFeed, FileFeed, StoreFeed
from raincast.archive.store import is_store
from raincast.building import build, call
from raincast.errors import ConfigError, DataError, RaincastError
from raincast.files import write_atomically
from raincast.nowcasting import methods
from raincast.nowcasting.forecaster import Forecaster
from raincast.nowcasting.inputs import LOOK_BACK
from raincast.products.nowcast_files import (
    locate_points,
    nowcast_dataset,
    time_series,
    write_geotiff,
    write_netcdf,
)
from raincast.products.spreadsheets import write_csv
from raincast.radar.containers import Source
from raincast.radar.frame import RATE, Frame
from raincast.radar.options import ReadOptions
from raincast.radar.scan import no_frames
from raincast.radar.times import parse_time, seconds, show_time, to_utc
from raincast.runs.composing import composed, model_choice
from raincast.runs.settings import PredictSettings

log = logging.getLogger(__name__)

SPARE_FRAMES = 1
BASELINES = "raincast.models.extrapolation."


def predict(
    source: Source | xr.DataArray,
    model: str | os.PathLike[str] | Forecaster | None = None,
    *,
    steps: int | None = None,
    time: object = None,
    probabilities: bool | None = None,
    output: str | os.PathLike[str] | None = None,
    overrides: Sequence[str] = (),
) -> xr.Dataset:
    """`raincast predict`, which here writes files only if an `output` is named.

    `model` is a name, a checkpoint or an object, and `source` may be what `raincast.read` gave.
    """
    groups, values = model_choice(model)
    values |= {"steps": steps, "probabilities": probabilities, "output": output}
    if isinstance(source, xr.DataArray):
        values["source"] = "the given frames"
    else:
        values["source"] = source if isinstance(source, str | os.PathLike) else list(source)
    values["time"] = None if time is None else str(time)
    settings = PredictSettings.of(composed("predict", groups, ["output=null", *overrides], values))
    feed = FieldFeed(source) if isinstance(source, xr.DataArray) else None
    return run_prediction(settings, model if isinstance(model, Forecaster) else None, feed)


def run_prediction(
    settings: PredictSettings, model: Forecaster | None = None, feed: Feed | None = None
) -> xr.Dataset:
    """`model` and `feed` take the place of those that the settings name."""
    model, feed = _model(settings) if model is None else model, feed or _feed(settings)
    until = parse_time(settings.time, "time") if settings.time else None
    if settings.animation and not model.gives_rate:
        raise ConfigError("animation=true needs a rain rate, and this model gives probabilities.")
    if settings.watch:
        if until is not None:
            raise ConfigError("watch=true follows the newest frame, so it cannot take time=.")
        return _watch(settings, model, feed)
    frames = _recent(settings, model, feed, until)
    if until is not None and frames[-1].time != until and settings.bridge:
        frames += _not_arrived(frames, until)
    if until is not None and frames[-1].time != until:
        raise DataError(
            f"There is no frame for {show_time(until)}; the last before it is "
            f"{show_time(frames[-1].time)}. Set time= to that."
        )
    return _nowcast(settings, model, frames)


def _model(settings: PredictSettings) -> Forecaster:
    """A baseline comes without its LightningModule, whose import takes far longer than its work."""
    name = str(settings.model.get("_target_")).removeprefix(BASELINES)
    if settings.checkpoint or not hasattr(methods, name):
        from raincast.runs.wiring import chosen_model

        return chosen_model(settings)
    model = build({**settings.model, "_target_": f"{methods.__name__}.{name}"})
    model.label = settings.model_name
    return model


def _feed(settings: PredictSettings) -> Feed:
    source = settings.source
    if source == "dwd":
        return call("dwd", DwdFeed, settings.dwd.plain())
    if isinstance(source, str) and is_store(source):
        return StoreFeed(Path(source))
    return FileFeed(source, call("read", ReadOptions, settings.read.plain()))


def _recent(
    settings: PredictSettings, model: Forecaster, feed: Feed, until: np.datetime64 | None
) -> list[Frame]:
    # A download is spared where it can be: one frame more shows the step, and spans an outage.
    spare = model.history + SPARE_FRAMES
    frames = feed.recent(spare if isinstance(feed, DwdFeed) else max(spare, LOOK_BACK), until)
    if not isinstance(feed, FileFeed):
        options = call("read", ReadOptions, settings.read.plain())
        frames = [
            replace(f, usual_s=f.usual_s or options.step_s).within(options.box) for f in frames
        ]
    if not frames:
        when = "" if until is None else f" up to {show_time(until)}"
        raise no_frames(f"{settings.source}{when}")
    return frames


def _not_arrived(frames: list[Frame], time: np.datetime64) -> list[Frame]:
    """A frame of no data for `time`, if that is the next step."""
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


def _watch(settings: PredictSettings, model: Forecaster, feed: Feed) -> xr.Dataset:
    """Each problem is reported once. A frame that fills a gap late still brings its nowcast."""
    pause_s = settings.poll_s or (30 if isinstance(feed, DwdFeed) else 0.2)
    issued: np.datetime64 | None = None
    tried: list[np.datetime64] = []
    reported: str | None = None
    made = 0
    log.info("Watching %s", settings.source)
    while True:
        try:
            frames = _recent(settings, model, feed, None)
            problem = _staleness(settings, frames[-1])
            times = [frame.time for frame in frames]
            if times != tried and (issued is None or times[-1] > issued):
                tried = times
                nowcast = _nowcast(settings, model, frames)
                issued, made, reported = times[-1], made + 1, problem
        except ConfigError:
            raise
        except RaincastError as error:
            problem = f"No nowcast: {error}"
        if problem and problem != reported:
            log.warning(reported := problem)
        if made == settings.stop_after:
            return nowcast
        sleep(pause_s)


def _nowcast(settings: PredictSettings, model: Forecaster, frames: list[Frame]) -> xr.Dataset:
    newest, field = frames[-1], stack_frames(frames)
    if "step_min" not in field.attrs:
        raise DataError("One frame does not show the time step. Add one, or set read.step_min.")
    cells = locate_points(settings.points, newest.grid) if settings.points else {}
    nowcast = nowcast_dataset(
        model,
        field,
        newest.grid,
        settings.steps,
        probabilities=settings.probabilities,
        bridge=settings.bridge,
    )
    if stale := _staleness(settings, newest):
        nowcast.attrs["warning"] = f"{nowcast.attrs.get('warning', '')} {stale}".strip()
        log.warning(stale)
    if settings.output is None:
        return nowcast
    path = Path(pd.Timestamp(newest.time).strftime(settings.output))
    if path.suffix.lower() in (".tif", ".tiff"):
        write_geotiff(nowcast, newest.grid, path)
    else:
        write_netcdf(nowcast, path)
    title = f"{model.label}, issued {show_time(newest.time)} UTC"
    if cells:
        write_csv(time_series(nowcast, cells), path.with_suffix(".csv"))
    if settings.animation:
        from raincast.reporting.maps import animation_gif

        gif = animation_gif({title: nowcast[RATE].values}, field.attrs["step_min"])
        write_atomically(path.with_suffix(".gif"), gif)
    log.info("Wrote %s: %s", path, title)
    return nowcast
