"""Make one nowcast from a feed's frames, and have it written."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial

import numpy as np
import xarray as xr

from raincast.archive.client import shown
from raincast.archive.reading import stack_frames
from raincast.archive.recent import Feed, FileFeed
from raincast.config.building import call
from raincast.config.settings import PredictSettings
from raincast.errors import DataError
from raincast.external.weather_model import RunError
from raincast.nowcasting.blending import Blend, Handover
from raincast.nowcasting.forecaster import Forecaster
from raincast.nowcasting.inputs import frames_to_read
from raincast.nowcasting.pipeline import prepare, run
from raincast.prediction.outputs import Outputs
from raincast.radar.frame import Frame
from raincast.radar.options import ReadOptions
from raincast.radar.scan import no_frames
from raincast.radar.times import seconds, show_time, time_step, to_utc

log = logging.getLogger(__name__)


class Issuer:
    """Makes and writes the nowcasts of one model."""

    def __init__(self, settings: PredictSettings, model: Forecaster, keeps_members: bool) -> None:
        self.settings, self.model = settings, model
        self.outputs = Outputs(settings, model, keeps_members)
        self.blend = call("blend", Blend, settings.blend)
        self.count = frames_to_read(model.history)

    def recent(self, feed: Feed, until: np.datetime64 | None, extra: int = 0) -> list[Frame]:
        """Read the frames that the model and the outputs need, and `extra` ones before those."""
        settings = self.settings
        frames = feed.recent(self.count + extra, until)
        if len(frames) > 1:
            step_s = max(time_step(np.array([frame.time for frame in frames])) or 0, 60)
            if (needed := int(60 * self.outputs.past_min) // step_s + 1) > self.count:
                self.count = needed
                frames = feed.recent(self.count + extra, until)
        if not isinstance(feed, FileFeed):
            options = call("read", ReadOptions, settings.read)
            frames = [
                replace(f, usual_s=f.usual_s or options.step_s).within(options.box) for f in frames
            ]
        if not frames:
            when = "" if until is None else f" up to {show_time(until)}"
            raise no_frames(f"{shown(settings.source)}{when}")
        return frames

    def issue_at(self, feed: Feed, time: np.datetime64 | None) -> xr.Dataset:
        """Nowcast from the frame of `time`, or from the latest."""
        frames = self.recent(feed, time)
        if time is not None and frames[-1].time != time and self.settings.bridge:
            frames += _not_arrived(frames, time)
        if time is not None and frames[-1].time != time:
            raise DataError(
                f"There is no frame for {show_time(time)}; the last before it is "
                f"{show_time(frames[-1].time)}. Set time= to that."
            )
        return self.issue(frames, bridge=self.settings.bridge)

    def issue(self, frames: list[Frame], *, bridge: bool, remark: str | None = None) -> xr.Dataset:
        """Nowcast from the last of `frames`. A `remark` joins the warnings."""
        needed = frames_to_read(self.model.history)
        steps, newest, field = self.settings.steps, frames[-1], stack_frames(frames[-needed:])
        make = partial(self._make, field, like_the_last(frames), bridge, remark)
        if self.blend.path is None:
            return make(steps)
        step_min = step_of(field)
        try:
            runs = self.blend.runs(newest.grid, newest.time)
            handover = self.blend.at(runs, newest.time, step_min, steps)
            return make(steps, handover.warnings(), handover)
        except RunError as error:  # which a damaged lead time raises only when it is decoded
            trained_min = self.model.info.trained_min or np.inf
            steps = max(int(min(steps, round(trained_min / step_min, 3))), 1)
            caution = f"{error} So this is the plain nowcast, to {steps * step_min:g} min."
        return make(steps, [caution])

    def _make(
        self,
        field: xr.DataArray,
        frames: list[Frame],
        bridge: bool,
        remark: str | None,
        steps: int,
        cautions: Sequence[str] = (),
        handover: Handover | None = None,
    ) -> xr.Dataset:
        settings, model, step_min = self.settings, self.model, step_of(field)
        self.outputs.places(frames[-1].grid)
        model.use_layers({})  # new files of a predictor may have arrived
        own_steps = handover.nowcast_steps if handover else steps
        inputs = prepare(field, model.info, step_min=step_min, bridge=bridge, steps=own_steps)
        inputs.handover = handover
        inputs.had_outage |= bool(remark)
        stale = self.staleness(frames[-1])
        for warning in filter(None, (remark, *cautions, stale)):
            inputs.warnings.append(warning)
            log.warning(warning)
        forecast = run(
            model,
            inputs,
            steps,
            thresholds=self.outputs.thresholds() or None,
            members=settings.members,
            seed=settings.seed,
        )
        return self.outputs.make(forecast, frames, inputs, stale=bool(stale))

    def staleness(self, frame: Frame) -> str | None:
        """Return a warning if `frame` is too old to be the newest."""
        age_s = seconds(to_utc(datetime.now(UTC)) - frame.time)
        if self.settings.time or age_s <= self.settings.stale_min * 60:
            return None
        return (
            f"Stale data: the newest frame is of {show_time(frame.time)} UTC, more than "
            f"{self.settings.stale_min:g} min ago."
        )


def step_of(field: xr.DataArray) -> float:
    """Return the time step in minutes of stacked frames."""
    if "step_min" not in field.attrs:
        raise DataError("One frame does not show the time step. Add one, or set read.step_min.")
    return field.attrs["step_min"]


def like_the_last(frames: list[Frame]) -> list[Frame]:
    """Leave out the `frames` that have another grid than the last one."""
    grids = {grid: frames[-1].grid.matches(grid) for grid in {frame.grid for frame in frames}}
    return [frame for frame in frames if grids[frame.grid]]


def lost(like: Frame, time: np.datetime64) -> Frame:
    """Return a frame of no data for `time`."""
    return replace(like, time=time, rate=like.rate * np.nan)


def _not_arrived(frames: list[Frame], time: np.datetime64) -> list[Frame]:
    """Return a frame of no data for `time`, if that is the next step."""
    step_min = stack_frames(like_the_last(frames)).attrs.get("step_min", 0)
    is_next = seconds(time - frames[-1].time) == round(step_min * 60)
    return [lost(frames[-1], time)] if is_next else []
