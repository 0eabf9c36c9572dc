"""Ingesting one Zarr store of 3,000 frames of 900 x 900 over HTTP on loopback."""

import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from uuid import uuid4

import numpy as np

from benchmarks.inputs import RY, wet_frames
from benchmarks.measuring import Result, in_own_process, in_turns, seconds, speedup
from benchmarks.memory import run_command
from raincast.archive.store import FrameStore, Index
from raincast.machine.files import is_store
from tests import made_up
from tests.server import serving

FRAMES, PART = 3000, 100


def _part(first: int, hour: np.ndarray) -> np.ndarray:
    """No two frames are the same."""
    return np.stack(
        [np.roll(hour[n % len(hour)], n // len(hour), 1) for n in range(first, first + PART)]
    )


def _write(path: Path, count: int, hour: np.ndarray) -> None:
    for first in range(0, count, PART):
        part = made_up.cf_dataset(_part(first, hour), made_up.times(PART, first))
        chunks = {"rain": {"chunks": (1, *hour.shape[1:])}, "time": {"chunks": (count,)}}
        with warnings.catch_warnings(action="ignore"):
            part.to_zarr(path, **({"append_dim": "time"} if first else {"encoding": chunks}))


def _stored(store: Path) -> int:
    return len(Index.load(store).records) if is_store(store) else 0


def run() -> Iterator[Result]:
    hour = wet_frames(RY)
    with tempfile.TemporaryDirectory() as name, serving(folder := Path(name)) as server:

        def job(count: int, store: str, workers: int) -> list[str]:
            source = f"source={server.url}/{count}.zarr"
            return ["ingest", source, f"store={folder / store}", f"workers={workers}"]

        def start(store: str, workers: int) -> subprocess.Popen[bytes]:
            command = [sys.executable, "-m", "raincast", *job(FRAMES, store, workers)]
            return subprocess.Popen(command, stdout=subprocess.DEVNULL)

        def time_ingest(workers: int) -> float:
            return seconds(start(f"timed-{uuid4()}", workers).wait, 1)  # into a new store

        for count in (FRAMES // 10, FRAMES):
            _write(folder / f"{count}.zarr", count, hour)
        two_s, one_s = in_turns(partial(time_ingest, 2), partial(time_ingest, 1), turns=3)
        yield speedup("two workers / one", two_s, one_s, 1.6)
        kept = []
        for goal in (FRAMES // 4, FRAMES // 2):
            with start("killed", 2) as process:
                while _stored(folder / "killed") < goal and process.poll() is None:
                    time.sleep(0.1)
                process.kill()
            kept.append(_stored(folder / "killed"))
        start("killed", 2).wait()
        store = FrameStore(folder / "killed")
        wrong = sum(
            not np.array_equal(store.read(range(n, n + PART)), _part(n, hour), equal_nan=True)
            for n in range(0, FRAMES, PART)
        )
        yield Result("wrong parts after two kills", wrong, f"killed at frames {kept}", at_most=0)
        low, high = (
            in_own_process(run_command, job(n, f"of-{n}", 1))[1] for n in (FRAMES // 10, FRAMES)
        )
        detail = f"{high:.0f} MiB against {low:.0f} MiB"
        yield Result("peak memory, ratio to a tenth of the frames", high / low, detail, at_most=1.1)
