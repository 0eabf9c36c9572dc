"""One radar image in raincast's convention, and series of them as xarray."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from raincast.errors import DataError
from raincast.radar.grid import Grid
from raincast.radar.times import Times
from raincast.radar.units import Field

RATE = "precipitation_rate"
RATE_ATTRIBUTES = {"units": "mm h-1", "standard_name": "lwe_precipitation_rate"}


@dataclass(frozen=True)
class Frame:
    """`rate` is (y, x) in mm/h with row 0 north. Only a forecast has an `issued` time."""

    time: np.datetime64
    rate: Field
    grid: Grid
    interval_s: int | None = None
    issued: np.datetime64 | None = None
    source: str = ""


@dataclass(frozen=True)
class Product:
    """What all frames of a series share, and the file in which it was first seen."""

    grid: Grid
    interval_s: int | None
    source: str

    @classmethod
    def of(cls, frame: Frame) -> "Product":
        return cls(frame.grid, frame.interval_s, frame.source)

    def require_same(self, other: "Product") -> None:
        remedy = "Keep each product in a folder or store of its own."
        if not self.grid.matches(other.grid):
            raise DataError(
                f"Mixed grids: {self.source} has {self.grid}, but {other.source} has "
                f"{other.grid}. {remedy}"
            )
        if self.interval_s and other.interval_s and self.interval_s != other.interval_s:
            raise DataError(
                f"Mixed intervals: {self.source} covers {self.interval_s / 60:g} min, but "
                f"{other.source} covers {other.interval_s / 60:g} min. {remedy}"
            )


def grid_coordinates(grid: Grid) -> dict[str, Any]:
    if grid.in_degrees:
        x = {"standard_name": "longitude", "units": "degrees_east"}
        y = {"standard_name": "latitude", "units": "degrees_north"}
    else:
        x = {"standard_name": "projection_x_coordinate", "units": "m"}
        y = {"standard_name": "projection_y_coordinate", "units": "m"}
    coordinates: dict[str, Any] = {
        "y": ("y", grid.y, {**y, "axis": "Y"}),
        "x": ("x", grid.x, {**x, "axis": "X"}),
    }
    if grid.crs:
        coordinates["crs"] = ((), np.int32(0), grid.cf_attributes())
    return coordinates


def as_field(rate: Any, times: Times, grid: Grid, step_s: int | None) -> xr.DataArray:
    """Label `rate` (time, y, x), which may be a lazy array."""
    attributes: dict[str, Any] = {**RATE_ATTRIBUTES, "cell_km": grid.cell_km}
    if step_s:
        attributes["step_min"] = step_s / 60
    variable = xr.Variable(("time", "y", "x"), rate, attributes)
    coordinates = {"time": times.astype("datetime64[ns]"), **grid_coordinates(grid)}
    field = xr.Dataset({RATE: variable}, coordinates)[RATE]
    if grid.crs:
        field.encoding["grid_mapping"] = "crs"
    return field
