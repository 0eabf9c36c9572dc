"""Turn totals since one moment, as weather models write them, into the rain of each time step."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from raincast.errors import DataError
from raincast.external.forecast_fields import StoredField
from raincast.radar.times import seconds, show_time
from raincast.radar.units import Field

# More than packing can explain.
LARGEST_FALL_MM = 1


def look_cumulative(fields: Sequence[StoredField]) -> bool:
    """Say whether the totals of one run state no period, and only ever grow."""
    totals = [x for x in fields if x.is_guessed and x.member == fields[0].member]
    if len(totals) < 3 or len({total.period_s for total in totals}) > 1:
        return False
    has_grown = False
    for before, after in pairwise(x.load() for x in sorted(totals, key=lambda x: x.valid)):
        if (after < 0.999 * before - 0.01).any():
            return False
        has_grown |= bool((after > before + 0.01).any())
    return has_grown


def deaccumulated(fields: Iterable[StoredField]) -> Iterator[StoredField]:
    """Take the earlier total from each field whose period starts when an earlier one's does."""
    series = defaultdict(list)
    for field in fields:
        if field.period_s:
            start = field.valid - np.timedelta64(field.period_s, "s")
            series[field.issued, field.member, start].append(field)
        else:
            yield field
    for totals in series.values():
        for field in totals:
            if earlier := [other for other in totals if other.valid < field.valid]:
                before = max(earlier, key=lambda other: other.valid)
                period_s = seconds(field.valid - before.valid)
                field = field._replace(period_s=period_s, load=partial(_between, before, field))
            yield field


def _between(before: StoredField, after: StoredField) -> Field:
    """Return the mean rate between the ends of two totals."""
    first_s, last_s = before.period_s or 0, after.period_s or 0
    earlier = before.load().astype(float) * first_s
    fallen = after.load().astype(float) * last_s - earlier
    if (fallen < -3600 * LARGEST_FALL_MM).any():
        raise DataError(
            f"{after.source} seems to hold a total since the run's start, but it is below that of "
            f"{show_time(before.valid)}. If it is the total of one step, set step_min for it."
        )
    rate = fallen / (last_s - first_s)
    # Packing can make a total smaller than the one before, and rounding 15 into 14.999999.
    return rate.clip(min=0).round(4).astype(np.float32)
