"""Regular grids with row 0 north, and their place on the map."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
from numpy.typing import ArrayLike, NDArray

from raincast.errors import ConfigError, UnreadableFileError

MAX_CELLS = 100_000_000
METRES_PER_DEGREE = 111_195


@dataclass(frozen=True)
class Grid:
    """A regular grid with row 0 north. Lengths are metres, or degrees if `crs` is geographic.

    Attributes:
        rows: Number of rows.
        columns: Number of columns.
        dx: The width of a cell.
        dy: The height of a cell.
        west: The x of the centres of the first column.
        north: The y of the centres of the first row.
        crs: The coordinate reference system, or None if the place is unknown.
    """

    rows: int
    columns: int
    dx: float
    dy: float
    west: float = 0.0
    north: float = 0.0
    crs: str | None = None

    def __post_init__(self) -> None:
        check_size(self.rows, self.columns)

    def __str__(self) -> str:
        text = f"{self.rows} x {self.columns} cells of {self.cell_km:.3g} km"
        if self.crs is None:
            return text
        longitude, latitude = self.corners()[:, 0]
        return f"{text} from {latitude:.2f} N, {longitude:.2f} E"

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.rows, self.columns

    @property
    def x(self) -> NDArray[np.float64]:
        """The centres of the columns."""
        return self.west + self.dx * np.arange(self.columns, dtype=np.float64)

    @property
    def y(self) -> NDArray[np.float64]:
        """The centres of the rows."""
        return self.north - self.dy * np.arange(self.rows, dtype=np.float64)

    @property
    def in_degrees(self) -> bool:
        """Whether the axes are longitude and latitude, on a rotated pole or the true one."""
        return self.crs is not None and _crs(self.crs).is_geographic

    @property
    def is_rotated(self) -> bool:
        """Whether the axes are longitude and latitude about a rotated pole."""
        return self.in_degrees and _crs(self.crs).is_derived

    @property
    def cell_km(self) -> float:
        """The north-south size of a cell."""
        return round(self.dy * (METRES_PER_DEGREE if self.in_degrees else 1) / 1000, 4)

    @property
    def sides_km(self) -> tuple[float, float]:
        """The height and width of a cell in the middle of the grid."""
        latitude = np.radians(self.north - self.dy * (self.rows - 1) / 2) if self.in_degrees else 0
        return self.cell_km, round(float(self.cell_km * self.dx / self.dy * np.cos(latitude)), 4)

    def corners(self) -> NDArray[np.float64]:
        """Return the (longitude, latitude) of the NW, NE, SW and SE cells, as (2, 4)."""
        return self.places([0, 0, self.rows - 1, self.rows - 1], [0, self.columns - 1] * 2)

    def locate(self, longitude: ArrayLike, latitude: ArrayLike) -> NDArray[np.float64]:
        """Return the fractional (row, column) of places that are given in WGS 84."""
        x, y = project(self.crs, np.asarray(longitude), np.asarray(latitude))
        if self.in_degrees:  # 250 E is 110 W
            middle = self.west + self.dx * (self.columns - 1) / 2
            x = x - 360 * np.round((x - middle) / 360)
        return np.array([(self.north - y) / self.dy, (x - self.west) / self.dx])

    def matches(self, other: "Grid") -> bool:
        """Say whether both grids have the same cells, however their projections are spelt."""
        if self == other:
            return True
        if self.shape != other.shape or not np.isclose(self.cell_km, other.cell_km, rtol=0.01):
            return False
        if self.crs is None or other.crs is None:
            return True
        offsets = self.locate(*other.corners()) - self.locate(*self.corners())
        return bool(np.abs(offsets).max() < 0.5)

    def window(self, box: Sequence[float]) -> tuple[slice, slice]:
        """Return the rows and columns that hold the `box` [south, west, north, east]."""
        if self.crs is None:
            raise ConfigError("box needs radar files that state their projection, or read.crs.")
        south, west, north, east = box
        width = (east - west) % 360 or 360
        inside = np.meshgrid(west + np.linspace(0, width, 101), np.linspace(south, north, 101))
        cells = self.locate(*inside).reshape(2, -1)
        cells = cells[:, np.isfinite(cells).all(axis=0)]
        first = np.floor(cells.min(axis=1, initial=1e9) + 0.501).clip(min=0).astype(int)
        end = np.minimum(np.floor(cells.max(axis=1, initial=-1e9) + 1.499), self.shape).astype(int)
        if (first >= end).any():
            raise ConfigError(
                f"box={list(box)} lies outside the grid ({self}). Give [south,west,north,east]."
            )
        return slice(int(first[0]), int(end[0])), slice(int(first[1]), int(end[1]))

    def cut(self, rows: slice, columns: slice) -> "Grid":
        """Return the grid of some `rows` and `columns`."""
        x, y = self.x[columns], self.y[rows]
        return replace(self, rows=len(y), columns=len(x), west=float(x[0]), north=float(y[0]))

    def coarsened(self, side: int) -> "Grid":
        """Return the grid of whole blocks of `side` x `side` cells."""
        shift = (side - 1) / 2
        first = (self.west + shift * self.dx, self.north - shift * self.dy)
        sizes = (self.rows // side, self.columns // side, self.dx * side, self.dy * side)
        return Grid(*sizes, *first, self.crs)

    def places(self, rows: Any, columns: Any) -> NDArray[np.float64]:
        """Return the (longitude, latitude) of cells, in WGS 84."""
        x, y = self.west + self.dx * np.array(columns), self.north - self.dy * np.array(rows)
        return np.array(_projector(self.crs).transform(x, y, direction="INVERSE"))

    def cf_attributes(self) -> dict[str, Any]:
        """Return the attributes of a CF grid mapping variable."""
        return dict(_cf_attributes(self.crs)) if self.crs else {}


def check_size(rows: int, columns: int) -> None:
    """Refuse an enormous grid before reading it, since a tiny compressed file can claim one."""
    if not 0 < int(rows) * int(columns) <= MAX_CELLS:
        raise UnreadableFileError(
            f"its grid of {rows} x {columns} cells is empty or past the limit of {MAX_CELLS:,}."
        )


def project(crs: str | None, longitude: Any, latitude: Any) -> tuple[Any, Any]:
    """Project a `longitude` and `latitude` in WGS 84 to `crs`, through any change of datum."""
    return _projector(crs).transform(longitude, latitude)


@lru_cache(maxsize=32)
def metric_crs(text: str) -> str:
    """Return the same projection in metres. KNMI gives even the earth's radius in kilometres."""
    radius = re.search(r"\+(?:a|R)=([\d.eE+]+)", text)
    if radius and float(radius[1]) < 10_000:
        text = re.sub(r"(?<=\s)(?=[xy]_0=)", "+", text)
        lengths = r"\+(a|b|R|x_0|y_0)=([-\d.eE+]+)"
        return re.sub(lengths, lambda m: f"+{m[1]}={round(float(m[2]) * 1000, 3)}", text)
    crs = _crs(text)
    if crs.is_geographic or crs.axis_info[0].unit_conversion_factor == 1:
        return text
    # A PROJ string would lose the datum, so the axes are changed in the whole definition.
    definition = crs.to_json_dict()
    projected = definition.get("source_crs", definition)
    projected.pop("id", None)
    for axis in projected["coordinate_system"]["axis"]:
        axis["unit"] = "metre"
    return pyproj.CRS.from_json_dict(definition).to_wkt()


@lru_cache(maxsize=32)
def _crs(text: str) -> pyproj.CRS:
    return pyproj.CRS(text)


@lru_cache(maxsize=32)
def _projector(text: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs("EPSG:4326", _crs(text), always_xy=True)


@lru_cache(maxsize=32)
def _cf_attributes(text: str) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):  # what CF cannot name is still in crs_wkt
        attributes = _crs(text).to_cf()
    if attributes.get("grid_mapping_name") == "polar_stereographic":
        # CF requires the pole, which pyproj leaves out when there is a standard parallel.
        pole = np.copysign(90.0, attributes.get("standard_parallel", 1))
        attributes.setdefault("latitude_of_projection_origin", pole)
    return attributes
