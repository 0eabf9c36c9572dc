"""Nowcast whenever a frame arrives or changes, whatever the feed does."""

import logging
import time as clock
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import xarray as xr

from raincast.archive.client import is_url, shown
from raincast.archive.dwd import DwdFeed
from raincast.archive.reading import stack_frames
from raincast.archive.recent import Feed
from raincast.errors import ConfigError, RaincastError
from raincast.nowcasting.inputs import frames_to_read
from raincast.nowcasting.methods import PersistenceMethod
from raincast.prediction.issuing import Issuer, like_the_last, lost, step_of
from raincast.prediction.watch_files import WatchFiles
from raincast.radar.frame import Frame
from raincast.radar.times import future_warning, seconds, show_time

log = logging.getLogger(__name__)

# So many of the latest frames get a nowcast if they are late, or came while the watch was down.
BACKLOG = 8
# A frame that is further ahead of all others is believed only when a second one follows it.
LONGEST_JUMP_S = 3600
FIRST_RETRY_S, LAST_RETRY_S = 1, 60


class Watch:
    """Follows a feed. Each problem is reported once."""

    def __init__(self, issuer: Issuer, feed: Feed) -> None:
        self.issuer, self.feed, self.settings = issuer, feed, issuer.settings
        self.files = WatchFiles(self.settings, issuer.outputs.desk)
        self.known: dict[np.datetime64, np.ndarray] = {}
        # The issue times that lack their nowcast: when to try each, and the pause after that.
        self.due: dict[np.datetime64, tuple[float, float]] = {}
        self.failures: dict[np.datetime64, str] = {}
        self.since: np.datetime64 | None = None
        self.made: set[np.datetime64] = set()
        self.nowcast = xr.Dataset()

    def run(self) -> xr.Dataset:
        """Watch until `stop_after` nowcasts are made, and return the latest."""
        settings = self.settings
        is_remote = isinstance(self.feed, DwdFeed) or is_url(settings.source)
        reported: list[str] = []
        with _timed_log():
            log.info("Watching %s", shown(settings.source))
            while True:
                try:
                    problems = self.poll()
                except ConfigError:
                    raise
                except RaincastError as error:
                    problems = [f"No nowcast: {error}"]
                problems += self.files.report(problems)
                for problem in problems:
                    if problem not in reported and problem not in self.nowcast.attrs.get(
                        "warning", ""
                    ):
                        log.warning(problem)
                reported = problems
                if settings.stop_after and len(self.made) >= settings.stop_after:
                    return self.nowcast
                clock.sleep(settings.poll_s or (30 if is_remote else 0.2))

    def poll(self) -> list[str]:
        """Make the nowcasts that are due, oldest first, and return what is wrong."""
        frames, misdated = without_misdated(self.issuer.recent(self.feed, None, BACKLOG))
        self._note_arrivals(frames)
        stale = self.issuer.staleness(frames[-1])
        self.files.saw(frames[-1].time, is_stale=bool(stale))
        for number, frame in enumerate(frames):
            if frame.time in self.due and self.due[frame.time][0] <= clock.monotonic():
                self._try(like_the_last(frames[: number + 1]))
        strays = [
            f"The frame of {show_time(frame.time)} in {frame.source} is passed over as misdated."
            for frame in misdated
        ]
        failures = [self.failures[time] for time in self.due if time in self.failures]
        return list(dict.fromkeys(filter(None, [*strays, *failures, stale])))

    def _note_arrivals(self, frames: list[Frame]) -> None:
        """Make due each new or changed frame, and the later ones, whose nowcasts it corrects."""
        newest = frames[-1].time
        if self.since is None:
            earlier = self.files.issued
            # The earlier watch may have been killed in the midst of its last nowcast.
            self.since = (
                newest if earlier is None else earlier + np.timedelta64(self.files.is_complete, "s")
            )
        self.since = min(self.since, newest)
        arrived = [x.time for x in frames if _differ(x.rate, self.known.get(x.time))]
        self.known = {frame.time: frame.rate for frame in frames}
        backlog = [frame.time for frame in frames[-BACKLOG:] if frame.time >= self.since]
        self.due |= {time: (0, FIRST_RETRY_S) for time in backlog if arrived and time >= arrived[0]}
        self.due = {time: self.due[time] for time in backlog if time in self.due}
        self.failures = {time: text for time, text in self.failures.items() if time in self.due}

    def _try(self, frames: list[Frame]) -> None:
        time = frames[-1].time
        if self.files.is_superseded(time):
            del self.due[time]
            return
        try:
            self.files.prune(time)  # first, since the disk may be full
            issuer, nowcast = self._issue(frames)
            if self.files.record(time, nowcast, issuer.outputs):
                self.nowcast = nowcast
        except ConfigError:
            raise
        except RaincastError as error:
            self.failures[time], pause_s = f"No nowcast: {error}", self.due[time][1]
            self.due[time] = (clock.monotonic() + pause_s, min(2 * pause_s, LAST_RETRY_S))
        else:
            self.made.add(time)
            del self.due[time]

    def _issue(self, frames: list[Frame]) -> tuple[Issuer, xr.Dataset]:
        """Nowcast from the last of `frames`. Lost ones are filled, if others show the motion."""
        issuer, newest, history = self.issuer, frames[-1], self.issuer.model.history
        step = np.timedelta64(round(60 * step_of(stack_frames(frames[-BACKLOG:]))), "s")
        times = newest.time - step * np.arange(frames_to_read(history))[::-1]
        present = {frame.time: frame for frame in frames}
        valid = [time for time in times if time in present and not present[time].is_blank]
        remark: str | None = None
        if history > 1 and valid == [newest.time]:
            remark = (
                "No earlier frame shows the rain's motion, so this nowcast is by persistence, and "
                f"not by {issuer.model.label}."
            )
            return self.fallback, self.fallback.issue(frames, bridge=False, remark=remark)
        if absent := [time for time in times[-history:] if time not in present]:
            remark = f"Lost frames: {', '.join(map(show_time, absent))}."
            frames = [present.get(time) or lost(newest, time) for time in times]
            frames = [frame for frame in present.values() if frame.time < times[0]] + frames
        bridge = self.settings.bridge or times[-2] in valid
        return issuer, issuer.issue(frames, bridge=bridge, remark=remark)

    @cached_property
    def fallback(self) -> Issuer:
        """What makes the nowcast from a single frame."""
        model = PersistenceMethod()
        model.label = "persistence"
        plain = {"members": 0, "member_series": False, "totals": []}
        plain |= {"thresholds": [], "probabilities": False}
        issuer = Issuer(self.settings.model_copy(update=plain), model, keeps_members=False)
        issuer.outputs.placed = self.issuer.outputs.placed
        issuer.outputs.desk = self.issuer.outputs.desk
        return issuer


def without_misdated(frames: list[Frame]) -> tuple[list[Frame], list[Frame]]:
    """Split sorted `frames` into those that are believed, and those whose time is wrong."""
    spacings = np.diff([frame.time for frame in frames]).astype("timedelta64[s]").astype(int)
    repeated = [spacing for spacing, count in Counter(spacings).items() if count > 1]
    step_s = min(repeated, default=min(spacings, default=0))
    end = len(frames)
    for number in range(len(frames) - 1, 0, -1):
        is_future, follows_future = (bool(future_warning(frames[number - n].time)) for n in (0, 1))
        leaps_ahead = is_future and not follows_future and spacings[number - 1] > step_s
        is_alone = number == end - 1 and spacings[number - 1] > max(LONGEST_JUMP_S, 2 * step_s)
        if leaps_ahead or is_alone:
            end = number
    phases = [seconds(frame.time - frames[0].time) % step_s if repeated else 0 for frame in frames]
    ((usual, _),) = Counter(phases[:end]).most_common(1)
    believed = [number for number in range(end) if phases[number] == usual]
    return [frames[n] for n in believed], [f for n, f in enumerate(frames) if n not in believed]


def _differ(rate: np.ndarray, before: np.ndarray | None) -> bool:
    return before is None or not (rate is before or np.array_equal(rate, before, equal_nan=True))


@contextmanager
def _timed_log() -> Iterator[None]:
    """Start each line of a log that has no times of its own with the time in UTC."""
    timed = logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    timed.converter = clock.gmtime
    handlers = [*logging.getLogger().handlers, *logging.getLogger("raincast").handlers]
    before = {h: h.formatter for h in handlers if not (h.formatter and h.formatter.usesTime())}
    for handler in before:
        handler.setFormatter(timed)
    try:
        yield
    finally:
        for handler, formatter in before.items():
            handler.setFormatter(formatter)
