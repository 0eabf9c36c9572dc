"""Reading and tracking wet RY frames of 900 x 900."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.inputs import long_archive
from benchmarks.measuring import Result, seconds
from raincast.archive.ingest import ingest
from raincast.archive.store import FrameStore
from raincast.motion.corners import Corners
from raincast.motion.tracks import collect_tracks

FRAMES = 96
FRAMES_A_YEAR = 365 * 288


def run() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:
        ingest(long_archive(Path(folder, "files"), FRAMES), Path(folder, "store"))
        store = FrameStore(Path(folder, "store"))

        def track() -> None:
            frames = ((time, store.read([n])[0]) for n, time in enumerate(store.times))
            list(collect_tracks(frames, Corners(), step_s=300))

        each_s = seconds(track, 3) / FRAMES
    yield Result("a frame, ms", each_s * 1e3)
    yield Result("a year, min", each_s * FRAMES_A_YEAR / 60)
