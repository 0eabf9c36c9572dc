"""CF NetCDF and Zarr, whatever the variable and its dimensions are called."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from raincast.errors import UnreadableFileError, require_extra
from raincast.radar.cf_grid import north_up
from raincast.radar.cf_time import along_time, issue_time, stated_times
from raincast.radar.containers import MAX_UNPACKED_BYTES, Blob, is_zarr
from raincast.radar.frame import Contents, Frame
from raincast.radar.options import ReadOptions, undecided
from raincast.radar.periods import given_times, periods_of
from raincast.radar.units import Unit, parse_unit

GENERIC = True
RAIN_WORDS = ("precip", "rain", "reflectivity")
MEMBER_AXES = ("ens_number", "member", "realization", "number")
CELLS_AT_ONCE = 4_000_000
PACKING = ("scale_factor", "add_offset", "_Unsigned", "_FillValue", "missing_value")
# What the NetCDF library writes into cells that were given no value. Of bytes, all values count.
DEFAULT_FILL = {"i2": -32767, "i4": 1 - 2**31, "i8": 2 - 2**63, "u2": 65535, "u4": 2**32 - 1}
DEFAULT_FILL |= {"u8": 2**64 - 2, "f4": 15 * 2**119, "f8": 15 * 2**119}


def recognises(blob: Blob) -> bool:
    """Say whether `blob` is NetCDF or Zarr."""
    if blob.hdf5 is not None:
        return any("DIMENSION_LIST" in item.attrs for item in blob.hdf5.values())
    zarr = not blob.head and bool(blob.opener or (blob.path and is_zarr(blob.path)))
    return zarr or blob.head[:4] in (b"CDF\x01", b"CDF\x02")


def frames(blob: Blob, options: ReadOptions) -> Iterator[Frame]:
    """Decode each of the file's frames to mm/h."""
    with open_dataset(blob, decode_cf=False) as stored:
        rain = _Rain(stored, blob, options)
        times, grid, block = rain.times, rain.grid, rain.block
        periods = periods_of(times, rain.stated_s, rain.unit, options, blob.name)
        wanted = options.wanted(times)
        for numbers in np.split(wanted, np.flatnonzero(np.diff(wanted // block)) + 1):
            if not len(numbers):
                continue
            images = rain.codes[numbers[0] : numbers[-1] + 1].values
            images = _unpacked(images, rain.codes.attrs, netcdf=bool(blob.head))
            for number in numbers.tolist():
                interval_s, usual_s = periods[number]
                rate = options.to_rate(images[number - numbers[0]], rain.unit, interval_s)
                facts = (interval_s, rain.issued, "", usual_s, len(wanted), rain.members)
                yield Frame(times[number], rate, grid, *facts)


def contents(blob: Blob, options: ReadOptions) -> Contents | None:
    """List the frames of a file of observations, without decoding them."""
    with open_dataset(blob, decode_cf=False) as stored:
        rain = _Rain(stored, blob, options)
    cells = rain.grid.rows * rain.grid.columns
    return Contents(rain.times, cells, rain.block) if rain.issued is None else None


class _Rain:
    """A dataset's rain as lazy `codes` (time, y, x) with row 0 north, and all that labels them."""

    def __init__(self, stored: xr.Dataset, blob: Blob, options: ReadOptions) -> None:
        with warnings.catch_warnings(action="ignore"):
            dataset = xr.decode_cf(stored, decode_timedelta=False)
        axis = _member_axis(dataset)
        self.members = dataset.sizes[axis] if axis else 0
        if axis:
            stored, dataset = _one_member(stored, dataset, axis, options.member)
        variable = _rain_variable(dataset, options.variable)
        self.unit, codes = _unit(variable, options), stored[variable.name].variable
        variable, clocks = along_time(
            dataset.assign({variable.name: codes})[variable.name], dataset
        )
        stated = stated_times(clocks, dataset) if clocks or len(variable) == 1 else None
        self.stated_s: Any
        self.times, self.stated_s = stated or given_times(len(variable), blob, options)
        self.issued = issue_time(dataset, clocks)
        chunk = codes.encoding.get("preferred_chunks", {}).get(variable.dims[0], 1)
        self.codes, self.grid = north_up(variable, dataset, options)
        cells = self.grid.rows * self.grid.columns
        # Whole chunks at a time: files chunked along time are very slow frame by frame. A few
        # small ones are taken together, since each read has a fixed cost.
        together = chunk * min(max(CELLS_AT_ONCE // (chunk * cells), 1), max(16 // chunk, 1))
        self.block = max(1, min(together, MAX_UNPACKED_BYTES // (16 * cells)))


def _member_axis(dataset: xr.Dataset) -> str | None:
    """Only of a forecast: among observations, the user must choose a member."""
    forecast = str(dataset.attrs.get("source")).startswith("pysteps") or issue_time(dataset, [])
    return next((axis for axis in MEMBER_AXES if axis in dataset.dims), None) if forecast else None


def _one_member(
    stored: xr.Dataset, dataset: xr.Dataset, axis: str, member: int | None
) -> tuple[xr.Dataset, xr.Dataset]:
    """Both forms of the dataset with that `member` alone; or with its one field, or the mean."""
    fields = [name for name, v in dataset.data_vars.items() if v.ndim > 1 and _looks_like_rain(v)]
    single = [name for name in fields if axis not in dataset[name].dims]
    if member is not None:
        stored, dataset = (x.drop_vars(single).isel({axis: member}) for x in (stored, dataset))
    elif any(dataset[name].ndim == 3 for name in single):
        stored, dataset = (x.drop_dims(axis) for x in (stored, dataset))
    else:
        means = {n: dataset[n].mean(axis, keep_attrs=True) for n in fields if n not in single}
        for name, mean in means.items():
            mean.encoding = {k: v for k, v in dataset[name].encoding.items() if k == "grid_mapping"}
        stored = dataset = dataset.drop_dims(axis).assign(means)
    return stored, dataset


def open_dataset(blob: Blob, *, decode_cf: bool = True) -> xr.Dataset:
    """Open `blob` lazily, with the engine that suits its content."""
    engine = "h5netcdf" if blob.hdf5 is not None else "scipy" if blob.head else "zarr"
    if engine == "zarr":
        require_extra("a Zarr store", "zarr", "zarr")
    with warnings.catch_warnings(action="ignore"):
        return xr.open_dataset(
            blob.seekable(), engine=engine, decode_cf=decode_cf, decode_timedelta=False, cache=False
        )


def _unpacked(codes: Any, attributes: dict[str, Any], *, netcdf: bool) -> Any:
    """Decode CF packing, with NaN wherever netCDF4 masks.

    xarray knows only the named fill codes.
    """
    values, packing = codes, {key: attributes[key] for key in PACKING if key in attributes}
    if packing:
        with warnings.catch_warnings(action="ignore"):
            packed = xr.Dataset({"rain": (("time", "y", "x"), codes, packing)})
            values = xr.decode_cf(packed)["rain"].values
    missing = np.zeros(codes.shape, bool)
    if netcdf and "_FillValue" not in attributes and codes.dtype.str[1:] in DEFAULT_FILL:
        missing |= codes == codes.dtype.type(DEFAULT_FILL[codes.dtype.str[1:]])
    limits = attributes.get("valid_range", [attributes.get(f"valid_{e}") for e in ("min", "max")])
    unsigned = str(attributes.get("_Unsigned")).lower() == "true" and codes.dtype.kind == "i"
    kind = codes.dtype.str.replace("i", "u") if unsigned else codes.dtype
    for limit, beyond in zip(np.ravel(limits), (np.less, np.greater), strict=False):
        # One that the codes' type cannot hold is meant for the unpacked values, or a mistake.
        if isinstance(limit, int | float | np.number):
            with np.errstate(invalid="ignore", over="ignore"):
                code = np.array(limit).astype(codes.dtype)
            if code == limit:
                missing |= beyond(codes.view(kind), code.view(kind))
    return np.where(missing, np.float32("nan"), values) if missing.any() else values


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
    # A length or a speed in metres may be anything.
    return named or bool(parse_unit(units) and re.search("mm|milli|kg|db", units.lower()))


def _unit(variable: xr.DataArray, options: ReadOptions) -> Unit:
    stated = str(variable.attrs.get("units", variable.attrs.get("unit", "")))
    if stated == "kg" and variable.attrs.get("standard_name", "").endswith("_amount"):
        stated = "kg m-2"  # a common slip in converted RADOLAN; an amount is per area
    return options.unit_of(stated, str(variable.name))
