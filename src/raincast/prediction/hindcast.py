"""Nowcast at every issue time of a past period."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from raincast.archive.ingest import ingest
from raincast.archive.reading import stack_frames
from raincast.archive.recent import Feed, FileFeed, StoreFeed
from raincast.archive.store import FrameStore
from raincast.errors import ConfigError, DataError
from raincast.prediction.issuing import Issuer, like_the_last, step_of
from raincast.prediction.output_names import dated
from raincast.radar.times import show_time

log = logging.getLogger(__name__)

# How far back to read is decided before the frames have shown their time step.
LONGEST_STEP_MIN = 60
MOST_ISSUE_TIMES = 600_000  # a year at 1 min


def hindcast(issuer: Issuer, feed: Feed, first: np.datetime64, last: np.datetime64) -> xr.Dataset:
    """Write the nowcast of each frame from `first` to `last`, and return the latest."""
    if last < first:
        raise ConfigError("time=[first,last] must name the earlier time first.")
    if issuer.blend.path is not None:
        issuer.blend.require_delay()
    back_min = issuer.outputs.past_min + issuer.count * LONGEST_STEP_MIN
    with _decoded_once(feed, first - np.timedelta64(int(back_min), "m"), last) as feed:
        frames = like_the_last(issuer.recent(feed, last))
        step = np.timedelta64(round(60 * step_of(stack_frames(frames))), "s")
        if isinstance(feed, StoreFeed):
            first = max(first, FrameStore(feed.path).times[0])
        if (frames[-1].time - first) // step > MOST_ISSUE_TIMES:
            raise ConfigError(f"time= is past the limit of {MOST_ISSUE_TIMES:,} issue times.")
        times = np.arange(frames[-1].time, first - np.timedelta64(1, "s"), -step)[::-1]
        _require_own_names(issuer.settings.output, times)
        if frames[-1].time + step <= last:
            log.warning("The frames end at %s.", show_time(frames[-1].time))
        nowcast, missed, outputs = None, 0, issuer.outputs
        for time in times:
            try:
                nowcast = issuer.issue_at(feed, time)
                if outputs.desk and outputs.warnings:  # which are held as in a watch
                    outputs.desk.board = outputs.warnings.board
            except DataError as error:
                log.warning("No nowcast for %s: %s", show_time(time), error)
                missed += 1
    if nowcast is None:
        raise DataError(f"No frame from {show_time(first)} to {show_time(last)} gives a nowcast.")
    if missed:
        log.warning("%d of the %d issue times have no nowcast.", missed, len(times))
    return nowcast


@contextmanager
def _decoded_once(feed: Feed, start: np.datetime64, end: np.datetime64) -> Iterator[Feed]:
    """Replace a feed of files by a temporary store, since a period may not fit into memory."""
    if not isinstance(feed, FileFeed):
        yield feed
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        store = Path(folder) / "store"
        ingest(feed.source, store, feed.options, start=str(start), end=str(end))
        yield StoreFeed(store)


def _require_own_names(output: str | None, times: np.ndarray) -> None:
    if output is None or len({dated(output, time) for time in times}) < len(times):
        raise ConfigError(
            f"Each of the {len(times)} issue times needs an output of its own. Put the time into "
            "its name, as in 'output=\"past/%Y%m%d%H%M.nc\"'."
        )
