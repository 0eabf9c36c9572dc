"""The depths that a rain gauge has caught, with what cannot be trusted left out."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from raincast.errors import DataError
from raincast.radar.times import Times, on_their_steps, show_time

log = logging.getLogger(__name__)

FLAGS_MM = (99.99, 999, 999.9, 999.99)  # larger codes for no value are past any record
# A series is a running total if it rises this often, and holds so many values for each fall.
LEAST_RISES, VALUES_PER_RESET = 3, 20


@dataclass(frozen=True)
class Gauge:
    """One gauge.

    Attributes:
        name: Its name.
        place: Its latitude and longitude.
        starts: The start of each interval, sorted, in UTC.
        times: The end of each.
        depths: The mm of each. Intervals with no value are left out.
    """

    name: str
    place: Sequence[float]
    starts: Times
    times: Times
    depths: Any

    @classmethod
    def of(cls, name: str, place: Sequence[float], rows: pd.DataFrame) -> Self:
        """Make a gauge of `rows` with the columns time, mm and perhaps start.

        Raises:
            DataError: None of its values can be trusted.
        """
        rows = rows[(rows["mm"] >= 0) & ~rows["mm"].round(2).isin(FLAGS_MM)].sort_values("time")
        if rows.empty:
            raise DataError("it has no values")
        rows = rows.assign(time=on_their_steps(rows["time"].to_numpy("datetime64[s]")))
        rows = rows.drop_duplicates()
        is_contradicted = rows["time"].duplicated(keep=False)
        for time in rows["time"][is_contradicted]:
            if time.day_name() == "Sunday" and 1 <= time.hour <= 3:  # when summer time ends
                raise DataError(
                    f"it has two values for {show_time(time.to_datetime64())}. Give its times in "
                    "UTC, or with their offset"
                )
        rows = rows[~is_contradicted]
        times, depths = rows["time"].to_numpy("datetime64[s]"), rows["mm"].to_numpy()
        if "start" in rows:
            starts = rows["start"].to_numpy("datetime64[s]")
        elif len(times) > 1:
            starts = times - pd.Series(np.diff(times)).mode().to_numpy()[0]
        else:
            raise DataError("fewer than two values show no time step")
        is_code = _is_code(depths)
        starts, times, depths = starts[~is_code], times[~is_code], depths[~is_code]
        if _is_running_total(depths):
            log.info("The gauge %s gives a running total, so its differences are taken.", name)
            starts, times, depths = times[:-1], times[1:], np.diff(depths).round(6)
        # After an extra reading, the next may count from that one or from the one before.
        is_valid = (depths >= 0) & (starts >= np.r_[starts[:1], times[:-1]])
        is_valid &= depths <= _record_mm(times - starts)
        if not is_valid.any() or depths[is_valid].sum() > _record_mm(times[-1] - starts[0]):
            raise DataError("it has more rain than has ever been measured")
        return cls(name, place, starts[is_valid], times[is_valid], depths[is_valid])

    def totals(self, starts: Times, length_s: int) -> Any:
        """Return the mm within `length_s` after each of `starts`, or NaN if any of it is absent."""
        ends, last_number = starts + np.timedelta64(length_s, "s"), len(self.times) - 1
        first = self.starts.searchsorted(starts).clip(max=last_number)
        last = self.times.searchsorted(ends).clip(max=last_number)
        breaks = np.r_[0, np.cumsum(self.starts[1:] != self.times[:-1])]
        is_whole = (self.starts[first] == starts) & (self.times[last] == ends)
        sums = np.r_[0, self.depths.cumsum()]
        totals = (sums[last + 1] - sums[first]).round(6)
        return np.where(is_whole & (breaks[first] == breaks[last]), totals, np.nan)


def _record_mm(duration: Any) -> Any:
    """Return the envelope of the world's greatest rainfalls (WMO-No. 1045)."""
    return 422 * (duration / np.timedelta64(1, "h")) ** 0.475


def _is_code(values: Any) -> Any:
    """Find the codes for no value that consist of nines, such as 9999."""
    return (values > 9000) & np.isin(np.floor(values) + 1, 10.0 ** np.arange(4, 10))


def _is_running_total(values: Any) -> bool:
    changes = np.diff(values)
    held, rises, falls = (int(x.sum()) for x in (values > 0, changes > 0, changes < 0))
    return rises >= LEAST_RISES * max(falls, 1) and held >= max(VALUES_PER_RESET * falls, 6)
