"""The newest frames of a source that may still be growing."""

import logging
from pathlib import Path
from typing import Protocol

import numpy as np
import xarray as xr

from raincast.archive.ingest import fingerprint
from raincast.archive.store import FrameStore
from raincast.errors import DataError, UnreadableFileError
from raincast.radar.containers import Source, find_files
from raincast.radar.frame import Frame
from raincast.radar.labelled import frames_of
from raincast.radar.options import ReadOptions
from raincast.radar.scan import scan_observations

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

    def recent(self, count: int, until: np.datetime64 | None) -> list[Frame]:
        present = set()
        for path in find_files(self.source):
            try:
                state = fingerprint(path)
            except FileNotFoundError:  # a temporary file that has been renamed since
                continue
            present.add(state)
            if state not in self.seen:
                self._read(path, count, until)
        self.seen = present
        return [self.frames[time] for time in sorted(self.frames)]

    def _read(self, path: Path, count: int, until: np.datetime64 | None) -> None:
        for finding in scan_observations(path, self.options):
            if isinstance(finding, UnreadableFileError):
                log.warning(finding)
            elif isinstance(finding, Frame) and (until is None or finding.time <= until):
                self.frames.setdefault(finding.time, finding)
                if len(self.frames) > count:
                    del self.frames[min(self.frames)]


class StoreFeed:
    def __init__(self, path: Path) -> None:
        self.path = path

    def recent(self, count: int, until: np.datetime64 | None) -> list[Frame]:
        store = FrameStore(self.path)
        end = len(store) if until is None else int(store.times.searchsorted(until, "right"))
        numbers = range(max(end - count, 0), end)
        return [
            Frame(store.times[number], rate, store.grid, store.step_s, source=str(self.path))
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
