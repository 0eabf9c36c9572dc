"""Imitate a weather model from a radar's own future, by smoothing, shifting and hourly sums.

The result shows the mechanics of blending. It knows the future, so it says nothing about skill.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

import raincast
from raincast.machine.files import atomic_path

RUNS_APART_H, RUN_LENGTH_H = 3, 12
SMOOTHING_CELLS, SHIFT_CELLS = 4, (5, -6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", help="radar files, a store or raincast:sample")
    parser.add_argument("folder", type=Path, help="where the runs are written")
    arguments = parser.parse_args()
    radar = raincast.read(arguments.source)
    first, last = (pd.Timestamp(radar["time"].values[n]) for n in (0, -1))
    for issued in pd.date_range(first.floor("D"), last, freq=f"{RUNS_APART_H}h"):
        ends = pd.date_range(issued, periods=RUN_LENGTH_H + 1, freq="h")[1:]
        totals = np.stack([_hourly_total(radar, end) for end in ends])
        run = xr.Dataset(
            {"rain": (radar.dims, totals, {"units": "mm"})},
            {name: x for name, x in radar.coords.items() if "time" not in x.dims},
            {"title": "An imitation of a weather model, made from the observations"},
        )
        run["time"] = ("time", ends, {"bounds": "time_bounds"})
        run["time_bounds"] = (("time", "bounds"), np.c_[ends - pd.Timedelta("1h"), ends])
        run["time"].encoding["units"] = "hours since 1970-01-01"
        with atomic_path(arguments.folder / f"{issued:%Y%m%d%H}.nc") as path:
            run.assign_coords(forecast_reference_time=issued).to_netcdf(path)


def _hourly_total(radar: xr.DataArray, end: pd.Timestamp) -> np.ndarray:
    hour = radar.sel(time=slice(end - pd.Timedelta("3599s"), end)).fillna(0).values
    smooth = ndimage.gaussian_filter(hour.sum(axis=0) / max(len(hour), 1), SMOOTHING_CELLS)
    return ndimage.shift(smooth, SHIFT_CELLS, order=0, mode="nearest")


if __name__ == "__main__":
    main()
