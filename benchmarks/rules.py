"""What rules for 430 areas add to a watched nowcast, and a hindcast beside separate commands."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import raincast
from benchmarks.inputs import RY, radar_files
from benchmarks.measuring import Result, seconds
from benchmarks.watch import latencies
from raincast.archive.sample import sample_store

RULES = "level,mm,minutes,chance\nyellow,15,60,0.3\norange,25,60,0.3\nred,30,180,0.5\n"


def run() -> Iterator[Result]:
    areas = Path(os.environ.get("RAINCAST_AREAS", "")).absolute() / "freiberger_mulde.shp"
    if not areas.exists():
        sys.exit(f"Set RAINCAST_AREAS to a folder that holds {areas.name}; see docs/figures.md.")
    # In turns, and the fastest of each, since a shared machine's noise exceeds the difference.
    turns = [(_latency(), _latency(f"areas={areas}", "rules=rules.csv")) for _ in range(2)]
    plain, whole = map(min, zip(*turns, strict=True))
    detail = f"{whole:.2f} s against {plain:.2f} s"
    yield Result("areas and rules, fraction added", whole / plain - 1, detail, at_most=0.2)
    yield _hindcast()


def _latency(*settings: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "rules.csv").write_text(RULES)
        return min(latencies(radar_files(RY), Path(folder), *settings))


def _hindcast() -> Result:
    """Compare with 24 times the median of three single commands, on the sample."""
    times = raincast.read(sample_store())["time"].sel(time="2018-05-16").values[-24:]
    first, last = (str(time)[:16] for time in times[[0, -1]])
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "raincast", "predict", "source=raincast:sample"]
        command.append('output="%H%M.nc"')
        call = partial(subprocess.run, cwd=folder, check=True, capture_output=True)
        single_s = seconds(lambda: call([*command, f"time={last}"]), 3)
        whole_s = seconds(lambda: call([*command, f"time=[{first},{last}]"]), 1)
    detail = f"{whole_s:.1f} s against 24 x {single_s:.1f} s"
    return Result("hindcast, fraction of the time", whole_s / (24 * single_s), detail, at_most=0.25)
