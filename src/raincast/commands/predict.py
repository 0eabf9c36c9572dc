"""`raincast predict`."""

import logging
import time
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd

from raincast.commands.job import Settings
from raincast.commands.wiring import chosen_model
from raincast.data.dwd import DwdFeed
from raincast.data.reading import stack_frames
from raincast.data.recent import Feed, FileFeed, StoreFeed
from raincast.data.store import is_store
from raincast.errors import ConfigError, DataError, RaincastError
from raincast.files import write_atomically
from raincast.models.base import Nowcaster
from raincast.radar.frame import RATE, Frame
from raincast.radar.options import ReadOptions
from raincast.radar.scan import FORMAT_NAMES
from raincast.radar.times import parse_time, seconds, show_time, to_utc
from raincast.reporting.maps import animation_gif
from raincast.reporting.nowcast_files import (
    locate_points,
    nowcast_dataset,
    time_series,
    write_netcdf,
)
from raincast.reporting.tables import write_csv

log = logging.getLogger(__name__)

# One more frame than a model needs shows the time step, and so whether there is a gap.
SPARE_FRAMES = 1


def run(settings: Settings) -> None:
    model, feed = chosen_model(settings), _feed(settings)
    until = parse_time(settings["time"], "time") if settings["time"] else None
    if settings["animation"] and not model.gives_rate:
        raise ConfigError("animation=true needs a rain rate, and this model gives probabilities.")
    if settings["watch"]:
        if until is not None:
            raise ConfigError("watch=true follows the newest frame, so it cannot take time=.")
        _watch(settings, model, feed)
        return
    frames = _recent(settings, model, feed, until)
    if until is not None and frames[-1].time != until:
        raise DataError(
            f"There is no frame for {show_time(until)}; the last before it is "
            f"{show_time(frames[-1].time)}. Set time= to that."
        )
    _nowcast(settings, model, frames)


def _feed(settings: Settings) -> Feed:
    source = settings["source"]
    if source == "dwd":
        return DwdFeed(**settings["dwd"])
    if is_store(source):
        return StoreFeed(Path(source))
    return FileFeed(source, ReadOptions(**settings["read"]))


def _recent(
    settings: Settings, model: Nowcaster, feed: Feed, until: np.datetime64 | None
) -> list[Frame]:
    frames = feed.recent(model.history + SPARE_FRAMES, until)
    if not frames:
        when = "" if until is None else f" up to {show_time(until)}"
        raise DataError(
            f"No radar frames in {settings['source']}{when}. raincast reads {FORMAT_NAMES}."
        )
    return frames


def _staleness(settings: Settings, frame: Frame) -> str | None:
    age_s = seconds(to_utc(datetime.now(UTC)) - frame.time)
    if settings["time"] or age_s <= settings["stale_min"] * 60:
        return None
    return (
        f"Stale data: the newest frame is of {show_time(frame.time)} UTC, more than "
        f"{settings['stale_min']:g} min ago."
    )


def _watch(settings: Settings, model: Nowcaster, feed: Feed) -> None:
    """Each problem is reported once. A frame that fills a gap late still brings its nowcast."""
    pause_s = settings["poll_s"] or (30 if isinstance(feed, DwdFeed) else 0.2)
    issued: np.datetime64 | None = None
    tried: list[np.datetime64] = []
    reported: str | None = None
    made = 0
    log.info("Watching %s", settings["source"])
    while True:
        try:
            frames = _recent(settings, model, feed, None)
            problem = _staleness(settings, frames[-1])
            times = [frame.time for frame in frames]
            if times != tried and (issued is None or times[-1] > issued):
                tried = times
                _nowcast(settings, model, frames)
                issued, made, reported = times[-1], made + 1, problem
        except ConfigError:
            raise
        except RaincastError as error:
            problem = f"No nowcast: {error}"
        if problem and problem != reported:
            log.warning(reported := problem)
        if made == settings["stop_after"]:
            return
        time.sleep(pause_s)


def _nowcast(settings: Settings, model: Nowcaster, frames: list[Frame]) -> None:
    newest, field = frames[-1], stack_frames(frames)
    if "step_min" not in field.attrs:
        raise DataError("One frame does not show the time step. Add one, or set read.step_min.")
    cells = locate_points(settings["points"], newest.grid) if settings["points"] else {}
    nowcast = nowcast_dataset(
        model, field, newest.grid, settings["steps"], probabilities=settings["probabilities"]
    )
    if stale := _staleness(settings, newest):
        nowcast.attrs["warning"] = stale
        log.warning(stale)
    path = Path(pd.Timestamp(newest.time).strftime(str(settings["output"])))
    write_netcdf(nowcast, path)
    title = f"{model.label}, issued {show_time(newest.time)} UTC"
    if cells:
        write_csv(time_series(nowcast, cells), path.with_suffix(".csv"))
    if settings["animation"]:
        gif = animation_gif({title: nowcast[RATE].values}, field.attrs["step_min"])
        write_atomically(path.with_suffix(".gif"), gif)
    log.info("Wrote %s: %s", path, title)
