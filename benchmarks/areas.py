"""What the 430 parts of the Freiberger Mulde add to a watched nowcast."""

import os
import statistics
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.inputs import RY, radar_files
from benchmarks.measuring import Result
from benchmarks.watch import latencies


def run() -> Iterator[Result]:
    areas = Path(os.environ.get("RAINCAST_AREAS", "")).absolute() / "freiberger_mulde.shp"
    if not areas.exists():
        sys.exit(f"Set RAINCAST_AREAS to a folder that holds {areas.name}; see docs/figures.md.")
    plain, whole = _latency(), _latency(f"areas={areas}")
    yield Result("added, s", whole - plain, f"{whole:.2f} s against {plain:.2f} s", at_most=1)


def _latency(*settings: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        return statistics.median(latencies(radar_files(RY), Path(folder), "model=dense", *settings))
