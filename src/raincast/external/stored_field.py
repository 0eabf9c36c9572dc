"""One field of a forecast that another system has stored."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from raincast.errors import DataError
from raincast.radar.grid import Grid
from raincast.radar.options import ReadOptions
from raincast.radar.times import show_time
from raincast.radar.units import Field, Unit, possible

LOWEST_DRY = -1  # learned models undershoot 0 by less, and codes for no data begin here
SAME_RATE = 0.07  # in mm/h; GFS packs its totals in sixteenths of a millimetre


class StoredField(NamedTuple):
    """One (y, x) field of a stored forecast.

    Attributes:
        issued: The issue time.
        valid: The valid time.
        member: The ensemble member's number, or None for a deterministic forecast.
        grid: Its grid.
        period_s: The period that it covers, if that is known.
        source: Where it is stored, for messages.
        load: Reads it, in mm/h with row 0 north.
        is_bare_total: Whether it is a total that states no period. `load` then gives mm.
        rank: Of the quantities in one run, those of the lowest rank are its rain.
    """

    issued: np.datetime64
    valid: np.datetime64
    member: Any
    grid: Grid
    period_s: int | None
    source: str
    load: Callable[[], Field]
    is_bare_total: bool = False
    rank: int = 0


class Reading(NamedTuple):
    """How to read forecasts.

    Attributes:
        options: The forecast's own settings, which override its files.
        fallback: The command's `read` settings, which only fill in what the files leave open.
        grid: The observations' grid, which a forecast with no coordinates is taken to share.
        step_s: The observations' time step.
    """

    options: ReadOptions
    fallback: ReadOptions
    grid: Grid
    step_s: int

    def to_rate(self, values: Any, unit: Unit, period_s: int | None) -> Field:
        """Convert `values` to mm/h, or a total with no period to mm."""
        if unit.kind != "dbz":
            values = np.where((values < 0) & (values * unit.factor > LOWEST_DRY), 0, values)
        options = replace(self.options, zr=self.options.zr or self.fallback.zr)
        return possible(options.to_rate(values, unit, period_s or 3600))


def require_same(first: StoredField, second: StoredField) -> None:
    """Refuse two fields that claim the same place with different values."""
    if not np.allclose(first.load(), second.load(), atol=SAME_RATE, equal_nan=True):
        what = "the forecast" if first.member is None else f"member {first.member}"
        raise DataError(
            f"Both {first.source} and {second.source} hold {what} of {show_time(first.issued)} "
            f"for {show_time(first.valid)}, with other values. If they are ensemble members, "
            "number them by a coordinate whose standard_name is realization."
        )
