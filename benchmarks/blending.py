"""What a blend with a weather model adds to a nowcast of six hours on 900 x 900 cells."""

import logging
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

import raincast
from benchmarks.inputs import RY, radar_files
from benchmarks.measuring import Result, in_own_process, seconds
from benchmarks.memory import run_command

STEPS, MEMBERS = 72, 20


def run() -> Iterator[Result]:
    logging.disable(logging.WARNING)
    files = radar_files(RY)[-5:]
    frames, model = raincast.read(files), raincast.load("pretrained")
    with tempfile.TemporaryDirectory() as folder:
        runs = _write_run(frames, Path(folder) / "run.nc")
        predict = partial(raincast.predict, frames, model, steps=STEPS)
        plain_s = seconds(predict, 1)
        for method in ("linear", "salient"):
            blend_s = seconds(partial(predict, blend=runs, overrides=[f"blend.method={method}"]), 1)
            detail = f"{blend_s:.1f} s against {plain_s:.1f} s"
            yield Result(f"{method}, fraction added", blend_s / plain_s - 1, detail, at_most=0.5)
        command = ["predict", f"source={files[0].parent}", f"steps={STEPS}", f"blend.path={runs}"]
        command += [f"members={MEMBERS}", "output=null"]
        peak = in_own_process(run_command, command)[1]
    whole = MEMBERS * STEPS * frames[0].nbytes / 2**20
    detail = f"{peak:.0f} MiB; all lead times would take {whole:.0f} MiB"
    yield Result("members, peak over their size", peak / whole, detail, at_most=0.5)
    logging.disable(logging.NOTSET)


def _write_run(frames: xr.DataArray, path: Path) -> Path:
    """Write made-up hourly totals since the run's start, on a grid of 0.02 degrees."""
    issued = pd.Timestamp(frames["time"].values[-1]).floor("h")
    latitudes, longitudes = np.arange(46, 56, 0.02), np.arange(1, 17, 0.02)
    noise = np.random.default_rng(0).normal(size=(8, len(latitudes), len(longitudes)))
    totals = (30 * ndimage.gaussian_filter(noise, (0, 6, 6))).clip(min=0).cumsum(axis=0)
    ends = pd.date_range(issued, periods=9, freq="h")[1:]
    axes = {
        "time": ("time", ends, {"bounds": "bounds"}),
        "lat": ("lat", latitudes, {"units": "degrees_north"}),
        "lon": ("lon", longitudes, {"units": "degrees_east"}),
    }
    run = xr.Dataset({"rain": (tuple(axes), totals.astype("f4"), {"units": "mm"})}, axes)
    run["bounds"] = (("time", "two"), np.c_[pd.DatetimeIndex([issued] * 8), ends])
    run["time"].encoding["units"] = "hours since 1970-01-01"
    run.assign_coords(forecast_reference_time=issued).to_netcdf(path)
    return path
