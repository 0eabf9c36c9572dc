"""Settings for what a radar file does not say about itself."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyproj.exceptions import CRSError

from raincast.errors import ConfigError, require_choice
from raincast.radar.grid import metric_crs
from raincast.radar.packing import is_code, with_exact_zeros
from raincast.radar.times import JITTER_S, Times, parse_time, time_in_name, whole_period
from raincast.radar.units import (
    LOWEST_DBZ,
    MARSHALL_PALMER,
    ZR,
    Field,
    Unit,
    parse_unit,
    scale_to_rate,
    unmasked,
)

AXES = ("event", "time", "y", "x")
MEANINGS = {
    "axes": "their order, as in [event,y,x,time]",
    "unit": "mm, mm/h or dBZ",
    "step_min": "minutes per frame",
    "start": "the time of the first frame; or list every frame's in `times`",
    "row0": "north or south",
    "cell_km": "the size of a cell",
    "variable": "the name of the rain field",
    "scale": "[gain,offset], with which a pixel's value is gain x code + offset",
}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The settings of `raincast.read`, which explains them, and of the config group `read`."""

    unit: str | None = None
    step_min: float | None = None
    start: str | None = None
    times: Sequence[str] | None = None
    row0: str | None = None
    cell_km: float | None = None
    variable: str | None = None
    zr: Sequence[float] | None = None
    scale: Sequence[float] | None = None
    nodata: float | None = None
    box: Sequence[float] | None = None
    separate_events: bool | None = None
    crs: str | None = None
    axes: Sequence[str] | None = None
    benchmark: str | None = None
    size: int | None = None
    reset_min: float | None = None  # of a forecast: its totals start again so often; 0 is never
    # The rest is not the user's. Files with no time of their own are counted in this order.
    order: Mapping[Path, int] | None = None
    # A reader may leave out all that `wanted` does: frames outside `since` to `until`, and all
    # but the `newest` so many.
    newest: int | None = None
    since: np.datetime64 | None = None
    until: np.datetime64 | None = None
    unmasked: bool | None = None  # give HKO-7's whole images, as a model's inputs are
    not_settings = ("order", "newest", "since", "until", "unmasked")

    def __post_init__(self) -> None:
        if self.row0 is not None:
            require_choice("row0", self.row0, ("north", "south"))
        require_choice("benchmark", self.benchmark, (None, "sevir", "shanghai", "hko7"))
        if self.size is not None and not self.benchmark:
            raise ConfigError("size shrinks only a benchmark's frames. Use data.coarsen instead.")
        if self.axes is not None and sorted(self.axes) not in (sorted(AXES), sorted(AXES[1:])):
            raise ConfigError(f"axes must order time, y, x and perhaps event, not {self.axes}.")
        if self.unit is not None and parse_unit(str(self.unit)) is None:
            raise ConfigError(f"unit={self.unit} is not known. Use {MEANINGS['unit']}.")
        for key in ("step_min", "cell_km"):
            value = getattr(self, key)
            if value is not None and not (isinstance(value, int | float) and value > 0):
                raise ConfigError(f"{key} must be a number above 0, not {value!r}.")
        if self.zr is not None and (np.shape(self.zr) != (2,) or min(self.zr) <= 0):
            raise ConfigError(f"zr must be [a,b] of Z = a R^b, such as [200,1.6], not {self.zr}.")
        if self.scale is not None and (np.shape(self.scale) != (2,) or not self.scale[0]):
            raise ConfigError(f"scale must be {MEANINGS['scale']}, not {self.scale}.")
        if self.box is not None and (
            np.shape(self.box) != (4,) or not -90 <= self.box[0] < self.box[2] <= 90
        ):
            raise ConfigError(f"box must be [south,west,north,east] in degrees, not {self.box}.")

    @property
    def projection(self) -> str | None:
        """`crs` as a grid holds it."""
        try:
            return None if self.crs is None else metric_crs(self.crs)
        except CRSError:
            raise ConfigError(
                f"crs={self.crs} is not known. Write it as EPSG:3006, or as a PROJ string."
            ) from None

    @property
    def step_s(self) -> int | None:
        """`step_min` in seconds."""
        return round(self.step_min * 60) if self.step_min else None

    def for_files(self, files: Sequence[Any]) -> "ReadOptions":
        """Give the files an order by name, with 9 before 10, if the user states their times."""
        if not (self.start or self.times):
            return self
        if not all(isinstance(file, Path) for file in files):
            if len(files) > 1:
                raise ConfigError(
                    "`start` and `times` cannot number files behind URLs. Download them."
                )
            return self
        order, seen = {}, Counter[str]()
        for path in sorted(files, key=lambda p: re.sub(r"\d+", lambda m: m[0].zfill(20), str(p))):
            order[path] = seen[path.suffix]
            seen[path.suffix] += 1
        return replace(self, order=order)

    def in_period(self, times: Any) -> Any:
        """Say which `times` lie from `since` to `until`, allowing for inexact stamps."""
        slack, inside = np.timedelta64(2 * JITTER_S, "s"), ~np.isnat(times)
        if self.since is not None:
            inside &= times >= self.since - slack
        return inside if self.until is None else inside & (times <= self.until + slack)

    def wanted(self, times: Times) -> NDArray[np.intp]:
        """Return the numbers of the frames at `times` that a reader must decode."""
        numbers = np.flatnonzero(self.in_period(times))
        if self.newest and len(numbers):
            numbers = numbers[times[numbers] >= np.unique(times[numbers])[-self.newest :][0]]
        return numbers

    def unit_of(self, stated: str, what: str = "it") -> Unit:
        """Return the user's unit, or else the one that the file has `stated` for `what`."""
        unit = parse_unit(self.unit or stated)
        if unit is None:
            raise undecided("unit", found=f"{what} has the unit {stated!r}")
        return unit

    def timing(self, unit: Unit, stated_s: float | None) -> tuple[int | None, int | None]:
        """Return a frame's `interval_s` and `usual_s`, given the period that its file states.

        Only a depth is bound to that period. For a rate, it may be the time that the scans took.
        """
        period_s = whole_period(stated_s) if stated_s and stated_s > 0 else None
        if unit.kind != "depth":
            return self.step_s, period_s if period_s and period_s % 30 == 0 else None
        if period_s and self.step_s and period_s != self.step_s:
            raise ConfigError(
                f"it holds the rain of {period_s / 60:g} min, but step_min is {self.step_min:g}. "
                "Leave that setting out."
            )
        return period_s or self.step_s, None

    def time_of(self, name: str, position: int) -> tuple[np.datetime64, int | None]:
        """Return the time, and perhaps the period, of the one frame of a file that states none."""
        if self.times:
            if position >= len(self.times):
                raise ConfigError(
                    f"`times` lists only {len(self.times)}, and there are more files."
                )
            return parse_time(self.times[position], "times"), None
        if self.start:
            if position and not self.step_s:
                raise undecided("step_min", found="`start` is only the first file's time")
            later = np.timedelta64(position * (self.step_s or 0), "s")
            return parse_time(self.start, "start") + later, None
        if named := time_in_name(name):
            return named
        raise undecided("start", found="neither its content nor its name gives its time")

    def to_rate(
        self,
        values: NDArray[np.number],
        unit: Unit,
        interval_s: int | None = None,
        usual_zr: ZR = MARSHALL_PALMER,
    ) -> Field:
        """Convert to mm/h; a depth needs the interval over which it fell."""
        if unit.kind == "dbz":
            relation = ZR(*self.zr) if self.zr else usual_zr
            values = unmasked(values)
            rate = relation.rate(values)
            rate[(values < LOWEST_DBZ) & (values > -np.inf)] = np.nan  # the log of 0 is dry
            return scale_to_rate(rate, 1)
        if unit.kind == "rate":
            return scale_to_rate(values, unit.factor)
        if not interval_s:
            raise undecided("step_min")
        return scale_to_rate(values, unit.factor * 3600 / interval_s)

    def decode(
        self, codes: Any, unit: Unit, interval_s: int | None, scale: Sequence[float] = (1, 0)
    ) -> Field:
        """Convert an image's `codes` to mm/h.

        The user's `scale` and `nodata` override the file's.
        """
        gain, offset = self.scale or scale
        packed = bool(offset) and codes.dtype.kind in "iu" and unit.kind != "dbz"
        if codes.dtype.kind == "u" and codes.itemsize <= 2:  # a table is faster, and far smaller
            values = np.arange(1 << 8 * codes.itemsize) * float(gain) + offset
            values = with_exact_zeros(values, gain) if packed else values
            rate = self.to_rate(values, unit, interval_s)[codes]
        else:
            values = codes if (gain, offset) == (1, 0) else codes * np.float64(gain) + offset
            values = with_exact_zeros(values, gain) if packed else values
            rate = self.to_rate(values, unit, interval_s)
        if self.nodata is not None:
            rate[is_code(codes, self.nodata)] = np.nan
        return rate


class PerhapsStrayError(ConfigError):
    """A file that may be no radar data at all. It is named only if nothing else can be read."""


def undecided(*keys: str, found: str = "") -> ConfigError:
    """Return the error that asks the user for the settings `keys`, and says what was `found`."""
    settings = "; ".join(f"`{key}` ({MEANINGS[key]})" for key in keys)
    return ConfigError(
        f"{found or 'the file leaves something open'}. Set {settings}, as an argument of "
        f"raincast.read or as read.{keys[0]}=... in a command."
    )
