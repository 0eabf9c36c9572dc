"""From a frame's arrival to the written nowcast of `dense`, beside pysteps' extrapolation."""

import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import raincast
from benchmarks import peers
from benchmarks.inputs import RY, RY_ODIM, radar_files
from benchmarks.measuring import Result, seconds, speedup


def run() -> Iterator[Result]:
    for name in (RY, RY_ODIM):
        files = radar_files(name)[:7]
        frames = raincast.read(files).values
        peer_s = seconds(partial(peers.extrapolation, frames), 3)
        with tempfile.TemporaryDirectory() as folder:
            ours_s = statistics.median(latencies(files, Path(folder), "model=dense"))
        yield speedup("{} x {}".format(*frames.shape[1:]), ours_s, peer_s, 2)


def latencies(files: list[Path], folder: Path, *settings: str) -> Iterator[float]:
    (inbox := folder / "inbox").mkdir()
    for path in files[:2]:
        shutil.copy(path, inbox)
    watching = ["source=inbox", "watch=true", 'output="%H%M.nc"']
    command = [sys.executable, "-m", "raincast", "predict", *watching, *settings]
    last = "*-warnings.csv" if any(x.startswith("rules=") for x in settings) else "*.nc"
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) as process:
        try:
            _wait_for(1, last, folder, process)
            for count, path in enumerate(files[2:], start=2):
                time.sleep(0.25)  # so that the watcher is idle again
                began = time.perf_counter()
                Path(shutil.copy(path, folder)).rename(inbox / path.name)
                _wait_for(count, last, folder, process)
                yield time.perf_counter() - began
        finally:
            process.terminate()


def _wait_for(count: int, pattern: str, folder: Path, process: subprocess.Popen[bytes]) -> None:
    deadline = time.monotonic() + 120
    while len(list(folder.glob(pattern))) < count:
        if process.poll() is not None or time.monotonic() > deadline:
            sys.exit("raincast predict wrote no nowcast.")
        time.sleep(0.005)
