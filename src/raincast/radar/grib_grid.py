"""The grid of a GRIB message, as ecCodes describes it."""

from functools import lru_cache
from typing import Any

import pyproj

from raincast.errors import UnreadableFileError
from raincast.radar.grid import Grid
from raincast.radar.units import Field

# The rows of a Gaussian grid lie within 2% of a cell of evenly spaced ones.
IN_DEGREES = ("regular_ll", "regular_gg", "rotated_ll")
PROJECTED = ("lambert", "polar_stereographic", "mercator", "lambert_azimuthal_equal_area")


def grid_of(message: Any) -> Grid:
    """Return the grid of an ecCodes `message`, with row 0 north.

    Raises:
        UnreadableFileError: The grid has no rows and columns, as ICON's triangles have not.
    """
    kind = message.get("gridType")
    if kind not in IN_DEGREES + PROJECTED or message.get("angleOfRotationInDegrees"):
        raise UnreadableFileError(
            f"its kind of grid, {kind}, is not supported. Use the provider's regular grid, or "
            "regrid it with CDO."
        )
    rows, columns = _shape(message)
    x, y = (message[f"{axis}OfFirstGridPointInDegrees"] for axis in ("longitude", "latitude"))
    westward, northward = message["iScansNegatively"], message["jScansPositively"]
    crs = _rotated(message) if kind == "rotated_ll" else message["projString"]
    if kind in IN_DEGREES:
        # The increments are rounded, and the corners are more exact.
        width = (message["longitudeOfLastGridPointInDegrees"] - x) * (-1 if westward else 1)
        dx = round((width % 360 or 360) / max(columns - 1, 1), 9)
        dy = round(abs(message["latitudeOfLastGridPointInDegrees"] - y) / max(rows - 1, 1), 9)
        x -= 360 * (x >= 180)
    else:
        x, y = _projection(crs)(x, y)
        dx, dy = (message.get(f"D{a}InMetres") or message[f"D{b}InMetres"] for a, b in ("xi", "yj"))
    west, north = x - westward * dx * (columns - 1), y + northward * dy * (rows - 1)
    return Grid(rows, columns, dx, dy, west, north, crs)


def north_first(values: Field, message: Any) -> Field:
    """Arrange the `values` of a `message` as (y, x), with row 0 north and column 0 west."""
    rows, columns = _shape(message)
    by_column = message.get("jPointsAreConsecutive")
    values = values.reshape((columns, rows) if by_column else (rows, columns))
    if message.get("alternativeRowScanning"):
        values[1::2] = values[1::2, ::-1]
    values = values.T if by_column else values
    return values[:: 1 - 2 * message["jScansPositively"], :: 1 - 2 * message["iScansNegatively"]]


def _shape(message: Any) -> tuple[int, int]:
    return message.get("Nj") or message["Ny"], message.get("Ni") or message["Nx"]


def _rotated(message: Any) -> str:
    pole = (message[f"{axis}OfSouthernPoleInDegrees"] for axis in ("latitude", "longitude"))
    return _about_pole(*pole)


@lru_cache(maxsize=8)
def _about_pole(south_latitude: float, south_longitude: float) -> str:
    return pyproj.CRS.from_cf(
        {
            "grid_mapping_name": "rotated_latitude_longitude",
            "grid_north_pole_latitude": -south_latitude,
            "grid_north_pole_longitude": south_longitude % 360 - 180,
        }
    ).to_wkt()


_projection = lru_cache(maxsize=8)(pyproj.Proj)
