"""Ingest, train, evaluate and predict on made-up rain, with whatever versions are installed."""

import os
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd
import xarray as xr

DATA = "data=radar data.path=rain.nc data.steps=2"
COMMANDS = (
    *["ingest source=rain.nc store=store"] * 2,
    f"train {DATA} model.network.width=2 trainer.max_steps=2 run_dir=run",
    f"train {DATA} model.network.width=2 trainer.max_steps=3 run_dir=run resume=auto",
    f"evaluate {DATA} checkpoint=run baselines=[dense,pretrained] run_dir=scores",
    "predict source=store model=dense output=dense.nc",
    "predict source=rain.nc members=2 probabilities=true page=true output=members.nc",
    "predict source=store model=dense time=2021-06-01T06:00 output=earlier.nc",
    f"evaluate {DATA} model=dense +forecasts.stored=earlier.nc report=false",
)

with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    os.environ.update(RAINCAST_CACHE=f"{folder}/cache", WANDB_MODE="offline")
    step, y, x = np.mgrid[:80, :64, :64]
    rain = (12 * np.sin((x - step) / 5) * np.sin(y / 4)).clip(0).astype("f4")
    axes = {"time": pd.date_range("2021-06-01", periods=80, freq="5min")}
    axes |= {name: (name, np.arange(64.0), {"units": "km"}) for name in "yx"}
    field = xr.DataArray(rain, axes, list(axes), "rain", {"units": "mm/h"})
    field.to_netcdf("rain.nc", engine="h5netcdf")
    for command in COMMANDS:
        print(f"\nraincast {command}", flush=True)
        subprocess.run([sys.executable, "-m", "raincast", *command.split()], check=True)
    os.chdir(os.path.dirname(folder))
