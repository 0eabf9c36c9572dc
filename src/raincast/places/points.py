"""Named points from a table, as a spreadsheet saves it."""

import io
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from raincast.errors import ConfigError, DataError
from raincast.radar.grid import Grid
from raincast.tables.spreadsheets import read_text, table_rows

COLUMNS = ("name", "latitude", "longitude")
OTHER_NAMES = {"lat": "latitude", "lon": "longitude", "long": "longitude", "lng": "longitude"}
OTHER_NAMES |= dict.fromkeys(("station_id", "station", "id", "station_name"), "name")
# For each coordinate: its limit in degrees, and the letters of its positive and negative sides.
RANGES = {"latitude": (90, "N", "S"), "longitude": (360, "E", "W")}


def read_points(path: str | Path, encoding: str | None = None) -> dict[str, list[float]]:
    """Read the columns name, latitude and longitude, in decimal degrees of WGS 84.

    Raises:
        DataError: The file has no such columns, a name repeats, or a cell is no coordinate.
    """
    text = read_text(path, encoding)
    points: dict[str, list[float]] = {}
    for line, (name, *cells) in table_rows(io.StringIO(text, None), COLUMNS, path, OTHER_NAMES):
        where = f"{path}, line {line}"
        place = [degrees(cell, axis, where) for cell, axis in zip(cells, RANGES, strict=True)]
        if points.setdefault(name or f"line {line}", place) != place:
            raise DataError(f"{where}: the name {name!r} is taken. Give each point its own.")
    if not points:
        raise DataError(f"{path} lists no points below its header.")
    return points


def degrees(cell: str, axis: str, where: str) -> float:
    """Parse a `cell` as a "latitude" or a "longitude". An error says `where` it stands."""
    limit, positive, negative = RANGES[axis]
    text = unicodedata.normalize("NFKC", cell).lstrip("'").replace("\u2212", "-").upper()
    number = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:E[-+]?\d+)?"
    found = re.fullmatch(rf"({number}) *°? *([{positive}{negative}]?)", text)
    if not found or abs(value := float(found[1].replace(",", "."))) > limit:
        raise DataError(f"{where}: {cell!r} is no {axis}. Write decimal degrees, as in 52.4.")
    return -abs(value) if found[2] == negative else value


def locate_points(points: Mapping[str, Sequence[float]], grid: Grid) -> dict[str, tuple[int, int]]:
    """Return the (row, column) of each named [latitude, longitude]."""
    if grid.crs is None:
        raise ConfigError(
            "points= needs radar files that state their projection; these do not. Set read.crs."
        )
    if not isinstance(points, Mapping) or any(np.shape(p) != (2,) for p in points.values()):
        raise ConfigError("Write points as '{name:[latitude,longitude]}', in degrees.")
    cells = {}
    for name, (latitude, longitude) in points.items():
        row, column = np.rint(grid.locate(longitude, latitude))
        if not (0 <= row < grid.rows and 0 <= column < grid.columns):
            raise ConfigError(
                f"The point {name} at {latitude} N, {longitude} E is outside the grid ({grid}). "
                "Give the latitude first."
            )
        cells[name] = (int(row), int(column))
    return cells
