"""CF NetCDF and Zarr, whatever the variable and its dimensions are called."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from raincast.errors import UnreadableFileError, require_extra
from raincast.radar.cf_grid import north_up
from raincast.radar.cf_time import along_time, decoded_times, issue_time, stated_times
from raincast.radar.containers import MAX_UNPACKED_BYTES, Blob, is_zarr
from raincast.radar.frame import Contents, Frame
from raincast.radar.labelled import member_axis
from raincast.radar.options import ReadOptions, undecided
from raincast.radar.packing import unpacked_rain
from raincast.radar.periods import given_times, periods_of
from raincast.radar.units import Unit, parse_unit

GENERIC = True
RAIN_WORDS = ("precip", "rain", "reflectivity")
CELLS_AT_ONCE = 4_000_000


def recognises(blob: Blob) -> bool:
    """Say whether `blob` is NetCDF or Zarr."""
    if blob.hdf5 is not None:
        return any("DIMENSION_LIST" in item.attrs for item in blob.hdf5.values())
    zarr = not blob.head and bool(blob.opener or (blob.path and is_zarr(blob.path)))
    return zarr or blob.head[:4] in (b"CDF\x01", b"CDF\x02")


def frames(blob: Blob, options: ReadOptions) -> Iterator[Frame]:
    """Decode each of the file's frames to mm/h."""
    with open_dataset(blob) as stored:
        rain = _Rain(stored, blob, options)
        times, grid, block = rain.times, rain.grid, rain.block
        periods = periods_of(times, rain.stated_s, rain.unit, options)
        wanted = options.wanted(times)
        for numbers in np.split(wanted, np.flatnonzero(np.diff(wanted // block)) + 1):
            if not len(numbers):
                continue
            images = rain.codes[numbers[0] : numbers[-1] + 1].values
            in_dbz, netcdf = rain.unit.kind == "dbz", bool(blob.head)
            images = unpacked_rain(images, rain.codes.attrs, in_dbz=in_dbz, netcdf=netcdf)
            for number in numbers.tolist():
                interval_s, usual_s = periods[number]
                rate = options.to_rate(images[number - numbers[0]], rain.unit, interval_s)
                timing = (interval_s, rain.issued, "", usual_s, len(wanted))
                yield Frame(times[number], rate, grid, *timing)


def contents(blob: Blob, options: ReadOptions) -> Contents | None:
    """List the frames of a file of observations, without decoding them."""
    with open_dataset(blob) as stored:
        rain = _Rain(stored, blob, options)
    cells = rain.grid.rows * rain.grid.columns
    return Contents(rain.times, cells, rain.block) if rain.issued is None else None


class _Rain:
    """A dataset's rain as lazy `codes` (time, y, x) with row 0 north, and all that labels them."""

    def __init__(self, stored: xr.Dataset, blob: Blob, options: ReadOptions) -> None:
        dataset = decoded_times(stored)
        variable = rain_variable(dataset, options.variable)
        self.issued = issue_time(dataset, variable)
        # Among observations, the user must choose a member.
        if self.issued is not None and (axis := member_axis(variable)):
            stored = dataset = _without_members(dataset, axis)
            variable = rain_variable(dataset, options.variable)
        self.unit, codes = _unit(variable, options), stored[variable.name].variable
        variable, clocks = along_time(
            dataset.assign({variable.name: codes})[variable.name], dataset
        )
        stated = stated_times(clocks, dataset) if clocks or len(variable) == 1 else None
        self.stated_s: Any
        self.times, self.stated_s = stated or given_times(len(variable), blob, options)
        chunk = codes.encoding.get("preferred_chunks", {}).get(variable.dims[0], 1)
        self.codes, self.grid = north_up(variable, dataset, options)
        cells = self.grid.rows * self.grid.columns
        # Whole chunks at a time: files chunked along time are very slow frame by frame. A few
        # small ones are taken together, since each read has a fixed cost.
        together = chunk * min(max(CELLS_AT_ONCE // (chunk * cells), 1), max(16 // chunk, 1))
        self.block = max(1, min(together, MAX_UNPACKED_BYTES // (16 * cells)))


def _without_members(dataset: xr.Dataset, axis: str) -> xr.Dataset:
    """Keep an ensemble's deterministic forecast, or else put the ensemble mean in its place."""
    fields = {name: v for name, v in dataset.data_vars.items() if looks_like_rain(v)}
    if any(axis not in field.dims and field.ndim == 3 for field in fields.values()):
        return dataset.drop_dims(axis)
    means = {name: v.mean(axis, keep_attrs=True) for name, v in fields.items() if axis in v.dims}
    for name, mean in means.items():
        mean.encoding = {k: v for k, v in dataset[name].encoding.items() if k == "grid_mapping"}
    return dataset.drop_dims(axis).assign(means)


def open_dataset(blob: Blob) -> xr.Dataset:
    """Open `blob` lazily and undecoded, with the engine that suits its content."""
    engine = "h5netcdf" if blob.hdf5 is not None else "scipy" if blob.head else "zarr"
    if engine == "zarr":
        require_extra("a Zarr store", "zarr", "zarr")
    with warnings.catch_warnings(action="ignore"):
        return xr.open_dataset(blob.seekable(), engine=engine, decode_cf=False, cache=False)


def rain_variable(dataset: xr.Dataset, wanted: str | None) -> xr.DataArray:
    """Return the variable `wanted`, or else the only one that looks like rain."""
    fields = {str(name): v for name, v in dataset.data_vars.items() if v.dtype.kind in "fiu"}
    fields = {name: field for name, field in fields.items() if field.ndim >= 2}
    if not fields:
        raise UnreadableFileError("it holds no gridded variable.")
    if wanted is None:
        rainy = [name for name, field in fields.items() if looks_like_rain(field)] or list(fields)
        deepest = max(fields[name].ndim for name in rainy)
        candidates = [name for name in rainy if fields[name].ndim == deepest]
        wanted = candidates[0] if len(candidates) == 1 else None
    if wanted not in fields:
        raise undecided("variable", found=f"it holds {', '.join(fields)}")
    return fields[wanted]


def looks_like_rain(field: xr.DataArray) -> bool:
    """Say whether the standard name or the units of `field` are those of rain."""
    named = any(word in field.attrs.get("standard_name", "") for word in RAIN_WORDS)
    units = str(field.attrs.get("units", ""))
    # A length or a speed in metres may be anything.
    return named or bool(parse_unit(units) and re.search("mm|milli|kg|db", units.lower()))


def _unit(variable: xr.DataArray, options: ReadOptions) -> Unit:
    stated = str(variable.attrs.get("units", variable.attrs.get("unit", "")))
    if stated == "kg" and variable.attrs.get("standard_name", "").endswith("_amount"):
        stated = "kg m-2"  # a common slip in converted RADOLAN; an amount is per area
    return options.unit_of(stated, str(variable.name))
