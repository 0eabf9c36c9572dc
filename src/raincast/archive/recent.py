"""The newest frames of a source that may still be growing."""

import logging
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np
import xarray as xr

from raincast.archive.items import Item, cache_entry, find_items, findings, fingerprint
from raincast.archive.store import FrameStore
from raincast.errors import DataError, RaincastError, UnreadableFileError
from raincast.machine.files import atomic_path
from raincast.radar.containers import Source
from raincast.radar.frame import Frame
from raincast.radar.labelled import frames_of
from raincast.radar.options import ReadOptions
from raincast.radar.scan import Stray, no_frames, scan_observations
from raincast.radar.times import future_warning, lasting_steps, on_their_steps
from raincast.radar.units import Field

log = logging.getLogger(__name__)

UNKNOWN_END, NO_FRAMES = 2**62, -(2**62)


class Feed(Protocol):
    """A source of the latest frames."""

    def recent(self, count: int, until: np.datetime64 | None) -> list[Frame]:
        """Return up to `count` frames that are not after `until`, oldest first, gaps and all."""


def only_frame(path: Path) -> Frame:
    """Read the frame of a file that holds one.

    Raises:
        DataError: The file is damaged, or is no radar file.
    """
    for finding in scan_observations(path, ReadOptions()):
        if isinstance(finding, Frame):
            return finding
    raise DataError("what arrived is not a whole radar file")


class FileFeed:
    """A feed of radar files, which decodes only those that can hold the latest frames.

    The cache remembers when each file ends, so that a later command can pass over the old ones.
    A file is read again when it changes, as one that was half-written will.
    """

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self.source, self.options = source, options
        self.seen: set[int] = set()
        self.frames: dict[np.datetime64, Frame] = {}
        self.origins: dict[np.datetime64, int] = {}
        self.problem, self.count = "", 0
        # Times that come from the files' order change when a file is added.
        numbered = bool(options.start or options.times)
        self.memo = None if numbered else cache_entry("feeds", source, options).with_suffix(".npy")
        self.ends = self._remembered()

    def recent(self, count: int, until: np.datetime64 | None) -> list[Frame]:
        if count > self.count:
            self.seen, self.count = set(), count
        files, present, known = find_items(self.source), {}, set(self.ends)
        options = replace(self.options.for_files(files), newest=self.count, until=until)
        for item in files:
            with suppress(FileNotFoundError):  # a temporary file that has been renamed since
                present[fingerprint(item)] = item
        unread = [state for state in present if state not in self.seen]
        for state in sorted(unread, key=lambda state: -self.ends.get(state, UNKNOWN_END)):
            past = self._times(in_future=False)
            oldest = past[0].astype(int) if len(past) == self.count else NO_FRAMES
            if self.ends.get(state, UNKNOWN_END) < oldest:
                break
            end = self._read(present[state], state, options)
            if until is None and end is not None:
                self.ends[state] = end
        self.seen = set(present)
        self._forget_withdrawn()
        self.ends = {state: end for state, end in self.ends.items() if state in present}
        if self.memo and known != self.ends.keys():
            self._remember(self.memo)
        if not self.frames and self.problem:
            raise no_frames(self.source, self.problem)
        times = self._times(in_future=False)[-count:] + self._times(in_future=True)[-count:]
        return _on_their_steps([self.frames[time] for time in times])

    def _times(self, *, in_future: bool) -> list[np.datetime64]:
        """List the frames' times. Those in the future may be misdated, and displace no others."""
        return sorted(time for time in self.frames if bool(future_warning(time)) == in_future)

    def _forget_withdrawn(self) -> None:
        """Forget the frames of deleted files that are later than all of the remaining files."""
        self.origins = {time: self.origins[time] for time in self.frames}
        if remaining := [time for time, state in self.origins.items() if state in self.seen]:
            self.frames = {t: frame for t, frame in self.frames.items() if t <= max(remaining)}

    def _read(self, item: Item, state: int, options: ReadOptions) -> int | None:
        """Keep the file's latest frames. Return its last time in seconds; None if flawed."""
        end, whole, times = NO_FRAMES, True, set()
        with tempfile.TemporaryDirectory() as downloads:
            for finding in findings(item, options, Path(downloads)):
                if isinstance(finding, UnreadableFileError):
                    log.warning(finding)
                    self.problem, whole = str(finding), False
                elif isinstance(finding, Stray):
                    self.problem, whole = self.problem or finding.hint, whole and not finding.hint
                elif finding.time not in times:
                    times.add(finding.time)
                    end = max(end, int(finding.time.astype("datetime64[s]").astype(int)))
                    self._keep(finding, state)
        return end if whole else None

    def _keep(self, frame: Frame, state: int) -> None:
        """Keep a frame. Of two with one time, the first by name stays, in its latest state."""
        kept = self.frames.get(frame.time)
        if kept is None or frame.source <= kept.source or kept.is_blank:
            self.frames[frame.time], self.origins[frame.time] = frame, state
        for time in self._times(in_future=bool(future_warning(frame.time)))[: -self.count]:
            del self.frames[time]

    def _remembered(self) -> dict[int, int]:
        with suppress(OSError, ValueError, EOFError):
            if self.memo:
                return dict(np.load(self.memo).tolist())
        return {}

    def _remember(self, path: Path) -> None:
        table = np.array(list(self.ends.items()), [("fingerprint", "u8"), ("end", "i8")])
        with suppress(RaincastError), atomic_path(path) as partial, partial.open("wb") as file:
            np.save(file, table)


def _on_their_steps(frames: list[Frame]) -> list[Frame]:
    times = on_their_steps(np.array([frame.time for frame in frames], "datetime64[s]"))
    return [replace(frames[n], time=times[n]) for n in np.unique(times, return_index=True)[1]]


class StoreFeed:
    """A feed of a frame store, which may still be growing."""

    def __init__(self, path: Path) -> None:
        self.path = path
        # The frames of the last call, by their records, so that each is decompressed only once.
        self.rates: dict[bytes, Field] = {}

    def recent(self, count: int, until: np.datetime64 | None) -> list[Frame]:
        store = FrameStore(self.path)
        end = len(store) if until is None else int(store.times.searchsorted(until, "right"))
        numbers = range(max(end - count, 0), end)
        # If the step has changed, the newest frames show the present one.
        step_s = int(lasting_steps(store.times)[end - 1]) if len(store) > 1 else store.step_s
        step_s = min(step_s, store.interval_s) if step_s and store.interval_s else step_s
        keys = {number: store.records[number].tobytes() for number in numbers}
        self.rates = {
            key: self.rates[key] if key in self.rates else store.read([number])[0]
            for number, key in keys.items()
        }
        return [
            Frame(store.times[number], self.rates[key], store.grid, step_s, source=str(self.path))
            for number, key in keys.items()
        ]


class FieldFeed:
    """A feed of frames that are already a DataArray, labelled as a CF file would be."""

    def __init__(self, field: xr.DataArray) -> None:
        self.field = field

    def recent(self, count: int, until: np.datetime64 | None) -> list[Frame]:
        return frames_of(self.field, count, until)
