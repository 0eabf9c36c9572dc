"""Read the fields of an auxiliary predictor, and regrid them to the radar's grid."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from raincast.errors import ConfigError, DataError, RaincastError, require_extra
from raincast.radar.cf_grid import north_up
from raincast.radar.cf_time import decoded_times, forecast_clocks
from raincast.radar.containers import Blob, unpack
from raincast.radar.formats.cf import open_dataset, recognises
from raincast.radar.grid import Grid
from raincast.radar.options import ReadOptions
from raincast.radar.packing import unpacked
from raincast.radar.regridding import regridded
from raincast.radar.times import time_in_name
from raincast.radar.units import Field


@dataclass(frozen=True)
class Entry:
    """One field: a band of a raster, or a variable at the index `place`.

    A static one has no times.
    """

    path: Path
    variable: str | int
    place: tuple[tuple[str, int], ...] = ()
    units: str = ""
    issued: np.datetime64 | None = None
    valid: np.datetime64 | None = None


def entries(path: Path, variable: str | None) -> list[Entry]:
    """List the fields of `variable` in a NetCDF, Zarr or GeoTIFF file."""
    try:
        for blob in unpack(path):
            if not isinstance(blob, Blob):
                raise blob
            if recognises(blob):
                with open_dataset(blob) as dataset:
                    return _of_dataset(path, decoded_times(dataset), variable)
        with _raster(path) as raster:
            if (variable or "1") not in map(str, raster.indexes):
                raise ConfigError(f"its variable must be a band from 1 to {raster.count}.")
        time = (time_in_name(path.name) or [None])[0]
        return [Entry(path, int(variable or 1), (), "", time, time)]
    except (OSError, ValueError) as error:
        raise DataError(f"{path} is no valid NetCDF, Zarr or GeoTIFF: {error}") from error


def _raster(path: Path) -> Any:
    require_extra(f"Reading {path}", "gis", "rasterio")
    import rasterio

    with warnings.catch_warnings(action="ignore"):
        return rasterio.open(path, driver="GTiff")


def _of_dataset(path: Path, dataset: xr.Dataset, variable: str | None) -> list[Entry]:
    names = [
        str(name)
        for name, field_there in dataset.data_vars.items()
        if field_there.ndim >= 2 and field_there.dtype.kind in "fiub"
    ]
    if (variable := variable or (names[0] if len(names) == 1 else None)) not in names:
        raise ConfigError(f"its variable must be one of: {', '.join(names)}.")
    field = dataset[variable]
    issued, valid = forecast_clocks(dataset, field)
    axes = [] if valid is None else list(map(str, valid.dims))
    rest = [str(axis) for axis in field.dims if axis not in axes]
    lone = tuple((axis, 0) for axis in rest if field.sizes[axis] == 1)
    if len(rest) - len(lone) != 2:
        raise DataError(f"{variable} in {path} has the axes {field.dims}. Select one level.")
    plain = Entry(path, str(variable), lone, str(field.attrs.get("units", "")))
    if issued is None or valid is None:
        time = (time_in_name(path.name) or [None])[0]
        return [replace(plain, issued=time, valid=time)]
    issues, times = (clock.values.astype("datetime64[s]") for clock in (issued, valid))
    return [
        replace(
            plain, place=(*lone, *zip(axes, at, strict=True)), issued=issues[at], valid=times[at]
        )
        for at in np.ndindex(times.shape)
        if not np.isnat(times[at]) and not np.isnat(issues[at])
    ]


def on_grid(entry: Entry, crs: str | None, grid: Grid) -> Field:
    """Read a field onto `grid`: finer cells are averaged, and coarser ones interpolated."""
    values, source_grid = (
        _raster_field(entry) if isinstance(entry.variable, int) else _cf_field(entry)
    )
    try:
        source_grid = replace(source_grid, crs=pyproj.CRS(crs).to_wkt()) if crs else source_grid
    except pyproj.exceptions.CRSError:
        raise ConfigError(f"its crs, {crs}, is not known. Write it as EPSG:4326, say.") from None
    if grid.crs and not source_grid.crs and source_grid.shape != grid.shape:
        raise ConfigError(f"{entry.path} states no projection. Set its crs, as in EPSG:4326.")
    if outside := np.isnan(regridded(np.ones_like(values), source_grid, grid, "nearest")).mean():
        raise DataError(
            f"{entry.path} leaves out {outside:.1%} of the radar's grid ({grid}). Use a larger "
            "file, or cut the radar with read.box."
        )
    return regridded(values, source_grid, grid, "smooth")


def _raster_field(entry: Entry) -> tuple[Field, Grid]:
    with _raster(entry.path) as raster:
        band = int(entry.variable)
        values = raster.read(band, masked=True).astype(np.float32).filled(np.nan)
        values = values * np.float32(raster.scales[band - 1]) + np.float32(raster.offsets[band - 1])
        place, crs = raster.transform, raster.crs.to_wkt() if raster.crs else None
    if place.b or place.d or place.a < 0:
        raise DataError(f"{entry.path} is rotated. Save it with north up.")
    north = max(place.f, place.f + place.e * len(values)) - abs(place.e) / 2
    grid = Grid(
        len(values), values.shape[1], place.a, abs(place.e), place.c + place.a / 2, north, crs
    )
    return values[::-1].copy() if place.e > 0 else values, grid


def _cf_field(entry: Entry) -> tuple[Field, Grid]:
    for blob in unpack(entry.path):
        if not isinstance(blob, Blob):
            raise blob
        with open_dataset(blob) as stored:
            dataset = decoded_times(stored, values_too=False)
            field = dataset[entry.variable].isel(dict(entry.place), drop=True).expand_dims("_time")
            field, grid = north_up(field, dataset, ReadOptions())
            values = unpacked(field[0].values, field.attrs, netcdf=bool(blob.head))
            return values.astype(np.float32), grid
    raise RaincastError(f"{entry.path} is empty.")
