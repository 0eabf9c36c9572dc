"""Twelve steps on MRMS's 3500 x 7000 cells, as whole commands: the time and the peak memory."""

import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.inputs import radar_files
from benchmarks.measuring import Result, in_own_process
from benchmarks.memory import run_command
from raincast.archive.recent import only_frame
from raincast.archive.segments import SegmentWriter

GOALS_GB = {"model=dense": 4, "model=pretrained": 4, "members=20": 8}


def _moving(folder: Path) -> None:
    """Five files of the one real frame, moved on by a cell in each."""
    frame = only_frame(next(p for p in radar_files("other-services") if p.suffix == ".grib2"))
    for step in range(5):
        writer, time = SegmentWriter(frame.grid), frame.time + np.timedelta64(2 * step, "m")
        writer.append(replace(frame, time=time, rate=np.roll(frame.rate, step, axis=1)))
        writer.save(folder)


def run() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:
        _moving(Path(folder) / "frames")
        for setting, most_gb in GOALS_GB.items():
            began = time.perf_counter()
            settings = [f"source={folder}/frames", setting, f"output={folder}/nowcast.nc"]
            peak = in_own_process(run_command, ["predict", *settings])[1] * 2**20 / 1e9
            detail = f"in {time.perf_counter() - began:.0f} s"
            yield Result(f"{setting}, GB", peak, detail, at_most=most_gb)
