"""The newest frames of a source that may still be growing."""

import logging
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np
import xarray as xr

from raincast.archive.items import Item, find_items, findings, fingerprint
from raincast.archive.store import FrameStore
from raincast.errors import DataError, UnreadableFileError
from raincast.radar.containers import Source
from raincast.radar.frame import Frame
from raincast.radar.labelled import frames_of
from raincast.radar.options import ReadOptions
from raincast.radar.scan import Finding, Stray, no_frames, scan_observations
from raincast.radar.times import lasting_steps, on_their_steps

log = logging.getLogger(__name__)


class Feed(Protocol):
    def recent(self, count: int, until: np.datetime64 | None) -> list[Frame]:
        """Up to `count` frames that are not after `until`, oldest first. There may be gaps."""


class FileFeed:
    """Reads each file once, and again when it changes, as one that was half-written will."""

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self.source, self.options = source, options
        self.seen: set[int] = set()
        self.frames: dict[np.datetime64, Frame] = {}
        self.hint, self.count = "", 0

    def recent(self, count: int, until: np.datetime64 | None) -> list[Frame]:
        if count > self.count:
            self.seen, self.count = set(), count
        present, files = set(), find_items(self.source)
        options = replace(self.options.for_files(files), newest=self.count, until=until)
        for path in files:
            try:
                state = fingerprint(path)
            except FileNotFoundError:  # a temporary file that has been renamed since
                continue
            present.add(state)
            if state not in self.seen:
                self._read(path, options)
        self.seen = present
        if not self.frames and self.hint:
            raise no_frames(self.source, self.hint)
        return _on_their_steps([self.frames[time] for time in sorted(self.frames)])[-count:]

    def _read(self, item: Item, options: ReadOptions) -> None:
        with tempfile.TemporaryDirectory() as downloads:
            self._keep(findings(item, options, Path(downloads)))

    def _keep(self, found: Iterator[Finding]) -> None:
        for finding in found:
            if isinstance(finding, UnreadableFileError):
                log.warning(finding)
            elif isinstance(finding, Stray):
                self.hint = self.hint or finding.hint
            else:
                self.frames.setdefault(finding.time, finding)
                if len(self.frames) > self.count:
                    del self.frames[min(self.frames)]


def _on_their_steps(frames: list[Frame]) -> list[Frame]:
    times = on_their_steps(np.array([frame.time for frame in frames], "datetime64[s]"))
    return [replace(frames[n], time=times[n]) for n in np.unique(times, return_index=True)[1]]


class StoreFeed:
    def __init__(self, path: Path) -> None:
        self.path = path

    def recent(self, count: int, until: np.datetime64 | None) -> list[Frame]:
        store = FrameStore(self.path)
        end = len(store) if until is None else int(store.times.searchsorted(until, "right"))
        numbers = range(max(end - count, 0), end)
        # If the step has changed, the newest frames show the present one.
        step_s = int(lasting_steps(store.times)[end - 1]) if len(store) > 1 else store.step_s
        step_s = min(step_s, store.interval_s) if step_s and store.interval_s else step_s
        return [
            Frame(store.times[number], rate, store.grid, step_s, source=str(self.path))
            for number, rate in zip(numbers, store.read(numbers), strict=True)
        ]


class FieldFeed:
    """Frames that are already a DataArray, labelled as a CF file would be."""

    def __init__(self, field: xr.DataArray) -> None:
        self.field = field

    def recent(self, count: int, until: np.datetime64 | None) -> list[Frame]:
        return frames_of(self.field, count, until)


def only_frame(path: Path) -> Frame:
    for finding in scan_observations(path, ReadOptions()):
        if isinstance(finding, Frame):
            return finding
    raise DataError("what arrived is not a whole radar file")
