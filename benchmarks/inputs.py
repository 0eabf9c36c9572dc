"""Real radar files for the benchmarks, and longer archives made by repeating them."""

import gzip
import os
import sys
from datetime import datetime, timedelta
from pathlib import Path

import raincast
from raincast.archive.index import centre
from raincast.radar.units import Field

RY, YW, RY_ODIM = "dwd-ry-2020-09-06", "dwd-yw-2017-08-16", "dwd-ry-odim-2025-06-04"


def radar_files(name: str) -> list[Path]:
    folder = Path(os.environ.get("RAINCAST_RADAR_FILES", "")) / name
    if not folder.is_dir():
        sys.exit(f"Set RAINCAST_RADAR_FILES to a folder that holds {name}; see docs/figures.md.")
    return sorted(folder.iterdir())


def wet_frames(name: str = YW) -> Field:
    """The central 900 x 900 cells of a folder's frames."""
    frames = raincast.read(radar_files(name)).values
    return frames[:, *centre(frames.shape[1:], 900)].copy()


def long_archive(folder: Path, count: int) -> Path:
    """RY files that play a wet hour forwards and backwards, under new times."""
    originals = [gzip.decompress(path.read_bytes()) for path in radar_files(RY)]
    cycle = originals + originals[-2:0:-1]
    folder.mkdir()
    for step in range(count):
        time, content = datetime(2020, 6, 1) + step * timedelta(minutes=5), cycle[step % len(cycle)]
        head = f"RY{time:%d%H%M}10000{time:%m%y}".encode()
        (folder / f"{step:05}.gz").write_bytes(gzip.compress(head + content[len(head) :], 1))
    return folder
