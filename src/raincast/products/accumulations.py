"""Turn totals since one moment, as weather models write them, into the rain of each time step."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from raincast.products.forecast_fields import StoredField
from raincast.radar.times import seconds
from raincast.radar.units import Field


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
    fallen = after.load().astype(float) * last_s - before.load().astype(float) * first_s
    rate = fallen / (last_s - first_s)
    # Packing can make a total smaller than the one before, and rounding 15 into 14.999999.
    return rate.clip(min=0).round(4).astype(np.float32)
