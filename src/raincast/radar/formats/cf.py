"""CF NetCDF and Zarr, whatever the variable and its dimensions are called."""

import warnings
from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np
import xarray as xr

from raincast.errors import ConfigError, UnreadableFileError
from raincast.radar.cf_grid import north_up
from raincast.radar.containers import MAX_UNPACKED_BYTES, Blob, is_zarr
from raincast.radar.frame import Frame
from raincast.radar.options import ReadOptions, undecided
from raincast.radar.times import Times, parse_time, seconds, time_step, whole_seconds
from raincast.radar.units import Unit, parse_unit

GENERIC = True
RAIN_WORDS = ("precip", "rain", "reflectivity")


def recognises(blob: Blob) -> bool:
    if blob.hdf5 is not None:
        return any("DIMENSION_LIST" in item.attrs for item in blob.hdf5.values())
    return blob.head[:4] in (b"CDF\x01", b"CDF\x02") or bool(blob.path and is_zarr(blob.path))


def frames(blob: Blob, options: ReadOptions) -> Iterator[Frame]:
    with open_dataset(blob) as dataset:
        variable = _rain_variable(dataset, options.variable)
        unit = _unit(variable, options)
        variable, time_name = _along_time(variable, dataset)
        times, interval_s = _times(dataset, time_name, options)
        if unit.kind == "depth" and interval_s is None:
            interval_s = time_step(np.unique(times))
        issued = _issue_time(dataset, time_name)
        chunk = variable.encoding.get("preferred_chunks", {}).get(variable.dims[0], 1)
        variable, grid = north_up(variable, dataset, options)
        # Whole chunks at a time: files chunked along time are very slow frame by frame.
        block = max(1, min(chunk, MAX_UNPACKED_BYTES // (16 * grid.rows * grid.columns)))
        for first in range(0, len(times), block):
            images = variable[first : first + block].values
            for time, image in zip(times[first:], images, strict=False):
                rate = options.to_rate(image, unit, interval_s)
                yield Frame(time, rate, grid, interval_s, issued)


def open_dataset(blob: Blob) -> xr.Dataset:
    engine = "h5netcdf" if blob.hdf5 is not None else "scipy" if blob.head else "zarr"
    if engine == "zarr" and find_spec("zarr") is None:
        raise ConfigError("it is a Zarr store. Install raincast's `zarr` extra: pip install zarr")
    with warnings.catch_warnings(action="ignore"):
        return xr.open_dataset(blob.seekable(), engine=engine, decode_timedelta=False, cache=False)


def _rain_variable(dataset: xr.Dataset, wanted: str | None) -> xr.DataArray:
    fields = {str(name): v for name, v in dataset.data_vars.items() if v.dtype.kind in "fiu"}
    fields = {name: field for name, field in fields.items() if field.ndim >= 2}
    if not fields:
        raise UnreadableFileError("it holds no gridded variable.")
    if wanted is None:
        rainy = [name for name, field in fields.items() if _looks_like_rain(field)] or list(fields)
        deepest = max(fields[name].ndim for name in rainy)
        candidates = [name for name in rainy if fields[name].ndim == deepest]
        wanted = candidates[0] if len(candidates) == 1 else None
    if wanted not in fields:
        raise undecided("variable", found=f"it holds {', '.join(fields)}")
    return fields[wanted]


def _looks_like_rain(field: xr.DataArray) -> bool:
    named = any(word in field.attrs.get("standard_name", "") for word in RAIN_WORDS)
    units = str(field.attrs.get("units", ""))
    return named or (parse_unit(units) is not None and units.startswith(("mm", "kg", "dB")))


def _unit(variable: xr.DataArray, options: ReadOptions) -> Unit:
    stated = str(variable.attrs.get("units", variable.attrs.get("unit", "")))
    if stated == "kg" and variable.attrs.get("standard_name", "").endswith("_amount"):
        stated = "kg m-2"  # a common slip in converted RADOLAN; an amount is per area
    unit = parse_unit(options.unit or stated)
    if unit is None:
        raise undecided("unit", found=f"{variable.name} has the unit {stated!r}")
    return unit


def _along_time(variable: xr.DataArray, dataset: xr.Dataset) -> tuple[xr.DataArray, str]:
    """`variable` with time as the first of three axes, and the name of the time variable."""
    clocks = [
        clock
        for clock in (dataset[name] for name in dataset.variables)
        if clock.dtype.kind == "M" and clock.ndim <= 1 and set(clock.dims) <= set(variable.dims)
        if clock.attrs.get("standard_name") != "forecast_reference_time"
    ]
    if not clocks:
        raise UnreadableFileError(f"{variable.name} has no time coordinate in a standard calendar.")
    clock = max(clocks, key=lambda candidate: candidate.ndim)
    variable = variable.transpose(*clock.dims, ...) if clock.dims else variable.expand_dims("_time")
    for dimension in variable.dims[1:]:
        if variable.ndim > 3 and variable.sizes[dimension] == 1:
            variable = variable.squeeze(dimension)
    if variable.ndim != 3:
        raise UnreadableFileError(
            f"{variable.name} has the axes {variable.dims}. Select one member or level, so that "
            "time, y and x remain."
        )
    return variable, str(clock.name)


def _times(dataset: xr.Dataset, name: str, options: ReadOptions) -> tuple[Times, int | None]:
    """The end of each frame's interval, and its length if the file or the user states it."""
    bounds = dataset[name].attrs.get("bounds", dataset[name].encoding.get("bounds"))
    if bounds in dataset.variables and dataset[bounds].dtype.kind == "M":
        edges = np.sort(whole_seconds(dataset[bounds].values).reshape(-1, 2), axis=1)
        lengths = np.unique(edges[:, 1] - edges[:, 0])
        if len(lengths) > 1:
            raise UnreadableFileError("its frames cover intervals of different lengths.")
        return edges[:, 1], seconds(lengths[0]) or options.step_s
    times = whole_seconds(np.atleast_1d(dataset[name].values))
    product = dataset["product"].attrs if "product" in dataset else {}
    if len(times) == 1 and "validity_start" in product:  # KNMI's `time` is the interval's start
        start, end = (parse_time(product[f"validity_{edge}"], edge) for edge in ("start", "stop"))
        return np.array([end]), seconds(end - start) or options.step_s
    return times, options.step_s


def _issue_time(dataset: xr.Dataset, time_name: str) -> np.datetime64 | None:
    for variable in dataset.variables.values():
        if variable.attrs.get("standard_name") == "forecast_reference_time":
            issued = np.unique(whole_seconds(np.atleast_1d(variable.values)))
            if len(issued) > 1:
                raise UnreadableFileError("it holds several forecasts. Keep one to a file.")
            return np.datetime64(issued[0], "s")
    if str(dataset.attrs.get("source")).startswith("pysteps"):
        return parse_time(dataset[time_name].encoding["units"].partition("since")[2], "time")
    return None
