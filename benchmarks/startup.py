"""A cold `raincast predict model=dense`, beside a cold script with wradlib and pysteps."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.inputs import RY, radar_files
from benchmarks.measuring import Result, in_turns, seconds, speedup

# The same work: the newest files, motion, an hour of extrapolation, and a NetCDF file.
PEER = """
import glob
import numpy as np
import wradlib
from pysteps import io, motion, nowcasts
from pysteps.utils.transformation import dB_transform

paths = sorted(glob.glob("ry/*"))[-2:]
files = [wradlib.io.read_radolan_composite(path, missing=np.nan) for path in paths]
rate = np.stack([depth[::-1] * 12 for depth, _ in files])
decibels = dB_transform(np.nan_to_num(rate), threshold=0.1, zerovalue=-15.0)[0]
velocity = motion.get_method("lucaskanade")(decibels)
forecast = nowcasts.get_method("extrapolation")(np.nan_to_num(rate[-1]), velocity, 12)
grid = {"x1": -523462, "x2": 376538, "y1": -4658645, "y2": -3758645, "yorigin": "upper"}
grid |= {"projection": "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +x_0=0 +y_0=0 +R=6370040"}
exporter = io.initialize_forecast_exporter_netcdf(
    ".", "peer", files[-1][1]["datetime"], 5, 12, rate.shape[1:],
    {**grid, "unit": "mm/h", "cartesian_unit": "m"}, complevel=1,
)
io.export_forecast_dataset(forecast, exporter)
io.close_forecast_files(exporter)
"""


def run() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:
        (inbox := Path(folder) / "ry").mkdir()
        for path in radar_files(RY):
            shutil.copy(path, inbox)
        start = partial(subprocess.run, cwd=folder, check=True, capture_output=True)
        ours = [sys.executable, "-m", "raincast", "predict", "source=ry", "model=dense"]
        commands = (ours, [sys.executable, "-c", PEER])
        timers = [partial(seconds, partial(start, command), 1) for command in commands]
        ours_s, peer_s = in_turns(*timers, turns=5)
    yield speedup("a cold start", ours_s, peer_s, 2.5)
