"""One radar image in raincast's convention, and series of them as xarray."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from raincast.errors import DataError
from raincast.radar.grid import Grid
from raincast.radar.times import JITTER_S, Times
from raincast.radar.units import Field

RATE = "precipitation_rate"
RATE_ATTRIBUTES = {"units": "mm h-1", "standard_name": "lwe_precipitation_rate"}


@dataclass(frozen=True)
class Frame:
    """One radar image.

    Attributes:
        time: The end of the period that it covers, in UTC.
        rate: Rain rates in mm/h as (y, x), with row 0 north and NaN for no data.
        grid: Its grid.
        interval_s: The length of that period, if it is known.
        issued: The issue time, if it is a forecast.
        source: The name of its file.
        usual_s: A guess at its product's time step.
        in_file: The number of frames in its file, as far as the reader can tell.
        member: Its number, if it is an ensemble member.
    """

    time: np.datetime64
    rate: Field
    grid: Grid
    interval_s: int | None = None
    issued: np.datetime64 | None = None
    source: str = ""
    usual_s: int | None = None
    in_file: int = 1
    member: int | None = None

    @property
    def is_blank(self) -> bool:
        """Whether no cell has data."""
        return bool(np.isnan(self.rate).all())

    def within(self, box: Sequence[float] | None) -> "Frame":
        """Cut the frame to `box`, which is [south, west, north, east] in degrees, or None."""
        if box is None:
            return self
        window = self.grid.window(box)
        return replace(self, rate=self.rate[window].copy(), grid=self.grid.cut(*window))


class Contents(NamedTuple):
    """A listing of a long file: its frames' `times`, their `cells`, and the frames in one chunk."""

    times: Times
    cells: int
    block: int = 1


class IntervalSpan(NamedTuple):
    """A span of time, in seconds since 1970, in which every frame covers `interval_s`."""

    start: int
    end: int
    interval_s: int
    source: str


@dataclass(frozen=True)
class Product:
    """What all frames of a series share, and the file in which it was first seen.

    If the interval changes over time, `interval_s` is None, and `eras` lists the spans in which it
    is constant.
    """

    grid: Grid
    interval_s: int | None
    source: str
    usual_s: int | None = None
    eras: tuple[IntervalSpan, ...] = ()

    @classmethod
    def of(cls, frame: Frame) -> "Product":
        """Describe the series that consists of one `frame`."""
        end, period = int(frame.time.astype("datetime64[s]").astype(np.int64)), frame.interval_s
        eras = (IntervalSpan(end - period, end, period, frame.source),) if period else ()
        return cls(frame.grid, period, frame.source, frame.usual_s, eras)

    def require_same(self, other: "Product") -> None:
        """Refuse a product on another grid, or with another interval at the same time."""
        remedy = "Keep each product in a folder or store of its own."
        if not self.grid.matches(other.grid):
            raise DataError(
                f"Mixed grids: {self.source} has {self.grid}, but {other.source} has "
                f"{other.grid}. {remedy}"
            )
        for known, new in itertools.product(self._eras(), other._eras()):
            overlap = min(known.end, new.end) - max(known.start, new.start)
            if known.interval_s != new.interval_s and overlap > 2 * JITTER_S:
                raise DataError(
                    f"Mixed intervals: {known.source} covers {known.interval_s / 60:g} min, but "
                    f"{new.source} covers {new.interval_s / 60:g} min of the same time. {remedy}"
                )

    def _eras(self) -> tuple[IntervalSpan, ...]:
        always = IntervalSpan(-(2**62), 2**62, self.interval_s or 0, self.source)
        return self.eras or ((always,) if self.interval_s else ())

    def joined(self, other: "Product") -> "Product":
        """Describe the series that consists of this one and `other`."""
        self.require_same(other)
        eras: list[IntervalSpan] = []
        for era in sorted(self.eras + other.eras):
            if eras and eras[-1].interval_s == era.interval_s:
                eras[-1] = eras[-1]._replace(end=max(eras[-1].end, era.end))
            else:
                eras.append(era)
        interval_s = None if len(eras) > 1 else self.interval_s or other.interval_s
        return replace(self, interval_s=interval_s, eras=tuple(eras))


def grid_coordinates(grid: Grid) -> dict[str, Any]:
    """Return the CF coordinates of `grid`, as xarray takes them."""
    if grid.is_rotated:
        x, y = (
            {"standard_name": f"grid_{a}", "units": "degrees"} for a in ("longitude", "latitude")
        )
    elif grid.in_degrees:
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


def firsts(times: Times, is_blank: np.ndarray) -> np.ndarray:
    """Return the number of the first frame at each of `times`, or of the first that has data."""
    order = np.argsort(is_blank, kind="stable")
    return order[np.unique(times[order], return_index=True)[1]]
