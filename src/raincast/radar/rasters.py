"""What the formats that GDAL reads share. They need the `gis` extra."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyproj

from raincast.errors import ConfigError, UnreadableFileError, require_extra
from raincast.radar.containers import Blob
from raincast.radar.grid import Grid, metric_crs
from raincast.radar.options import PerhapsStrayError, ReadOptions, undecided
from raincast.radar.units import Field


@contextmanager
def open_raster(blob: Blob, driver: str) -> Iterator[Any]:
    """Open `blob` with one GDAL `driver`."""
    try:
        require_extra(f"a {driver} file", "gis", "rasterio")
    except ConfigError as error:
        raise PerhapsStrayError(str(error)) from None
    import rasterio

    with rasterio.Env(GDAL_CACHEMAX=64 << 20), rasterio.MemoryFile(blob.content) as file:
        with warnings.catch_warnings(action="ignore"):
            raster = file.open(driver=driver)
        with raster:
            yield raster


def raster_grid(raster: Any, options: ReadOptions) -> Grid:
    """Return the grid of an open `raster`."""
    cells = raster.transform
    if cells.b or cells.d:
        raise UnreadableFileError("its grid is rotated. Regrid it first.")
    if raster.crs is None and (options.crs is None or cells.is_identity):
        if options.cell_km is None:
            raise undecided("cell_km", found="it names no projection")
        return Grid(raster.height, raster.width, options.cell_km * 1000, options.cell_km * 1000)
    crs = pyproj.CRS(options.crs if options.projection else raster.crs.to_wkt())
    metres = 1 if crs.is_geographic else crs.axis_info[0].unit_conversion_factor
    x = cells.c + cells.a * np.array([0.5, raster.width - 0.5])
    y = cells.f + cells.e * np.array([0.5, raster.height - 0.5])
    dx, dy, west, north = (float(metres * n) for n in (abs(cells.a), abs(cells.e), min(x), max(y)))
    return Grid(
        raster.height,
        raster.width,
        dx,
        dy,
        west,
        north,
        options.projection or metric_crs(raster.crs.to_wkt()),
    )


def north_first(rate: Field, raster: Any, options: ReadOptions) -> Field:
    """Flip a band of `raster` so that row 0 is north and column 0 is west."""
    if raster.transform.is_identity:
        return rate[::-1] if options.row0 == "south" else rate
    return rate[:: -1 if raster.transform.e > 0 else 1, :: -1 if raster.transform.a < 0 else 1]
