"""From fields with periods, as forecasts store them, to the rain of each interval."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from raincast.errors import DataError
from raincast.external.stored_field import StoredField, require_same
from raincast.radar.options import ReadOptions
from raincast.radar.times import seconds, show_time
from raincast.radar.units import Field, possible, scale_to_rate

# How often a total starts again from 0, in seconds. Any other value is the length of a bucket.
EACH_STEP, NEVER = -1, 0
USUAL_BUCKETS_S = (86400, 43200, 21600, 10800, 3600)
PACKING_MM = 0.05  # each message is packed on its own, so a total can fall by this much
# The fraction of a field's rain that the next one lacks, above which the field as a whole has
# fallen. Single cells of GFS fall by millimetres.
FALLEN = 0.02


def reset_of(fields: Iterable[StoredField], options: ReadOptions) -> int | None:
    """Tell how often the totals of one run that state no period start again from 0.

    Unless the `options` say so, that is judged by where the whole field falls.

    Returns:
        EACH_STEP, NEVER or a bucket's length; or None if there is no rain to tell by.

    Raises:
        DataError: The totals fit none of these.
    """
    if options.reset_min is not None or options.step_min:
        return EACH_STEP if options.reset_min is None else round(60 * options.reset_min)
    totals = sorted((x for x in fields if x.is_bare_total), key=lambda x: x.valid)
    totals = [x for x in totals if x.member == totals[0].member]
    falls, holds, has_grown = [], 0, False
    for before, (earlier, later) in zip(totals, pairwise(x.load() for x in totals), strict=False):
        if (fallen := _fallen(earlier, later)) is None:
            continue
        if fallen > FALLEN:
            falls.append(seconds(before.valid - before.issued))
        else:
            holds += 1
            has_grown |= bool(np.nansum(later) > (1 + FALLEN) * np.nansum(earlier))
    if not falls:
        return NEVER if has_grown else EACH_STEP if holds else None
    # The rain of one step may happen to cover that of the step before.
    if holds < len(falls) - 1 or not has_grown:
        return EACH_STEP
    step_s = min(seconds(b.valid - a.valid) for a, b in pairwise(totals))
    for bucket_s in USUAL_BUCKETS_S:
        if bucket_s > step_s and math.gcd(*falls) % bucket_s == 0:
            return bucket_s
    if holds <= len(falls):
        return EACH_STEP
    raise DataError(
        f"{totals[0].source} states no periods, and its totals mostly grow, but fall after "
        f"{falls[0] / 60:g} min. Set reset_min for it, to the minutes after which they start "
        "again, or 0 for never; or step_min, if each is the total of one step."
    )


def _fallen(earlier: Field, later: Field) -> float | None:
    """Return the fraction of the `earlier` total that the `later` one lacks, if it had rain."""
    held = np.nansum((earlier - PACKING_MM + 0 * later).clip(min=0))
    return float(np.nansum((earlier - later - PACKING_MM).clip(min=0)) / held) if held else None


def in_intervals(
    fields: Sequence[StoredField], reset_s: int | None, step_s: int | None = None
) -> list[StoredField]:
    """Give each member and valid time the mean rate of the shortest interval that ends then.

    Args:
        fields: One run's rates and totals, whose periods may overlap. Nothing is decoded.
        reset_s: How often the totals that state no period start again; by default at each step.
        step_s: The length of that step; by default the smallest spacing of the lead times.
    """
    best = min((field.rank for field in fields if field.valid > field.issued), default=0)
    fields = sorted((x for x in fields if x.rank <= best), key=lambda field: field.valid)
    leads_s = {seconds(field.valid - field.issued) for field in fields}
    step_s = step_s or int(min(np.diff(sorted(leads_s | {0})), default=0))
    by_start: dict[Any, list[StoredField]] = defaultdict(list)
    for field in fields:
        if field.is_bare_total:
            field = field._replace(period_s=_period_s(field, reset_s, step_s))
        start = field.valid - np.timedelta64(field.period_s or 0, "s")
        is_instant = field.period_s is None
        by_start[field.member, start, is_instant].append(field)
    shortest: dict[Any, StoredField] = {}
    for series in by_start.values():
        for first, second in pairwise(series):
            if first.valid == second.valid:
                require_same(first, second)
        series = list({field.valid: field for field in series}.values())
        for before, field in zip([None, *series], series, strict=False):
            if field.valid <= field.issued:
                continue
            # A lone total says nothing of whether that at lead time 0 is part of it.
            if before and (before.valid > before.issued or len(series) > 2):
                between_s = seconds(field.valid - before.valid)
                field = field._replace(period_s=between_s, load=partial(_between, before, field))
            elif field.is_bare_total:
                field = field._replace(load=partial(_between, None, field))
            other = shortest.get((field.member, field.valid))
            if other is None or (field.period_s or np.inf) <= (other.period_s or np.inf):
                shortest[field.member, field.valid] = field._replace(is_bare_total=False)
    return sorted(shortest.values(), key=lambda field: field.valid)


def _period_s(total: StoredField, reset_s: int | None, step_s: int) -> int:
    lead_s = seconds(total.valid - total.issued)
    if reset_s is None or reset_s == EACH_STEP:
        return step_s
    return (lead_s - 1) % reset_s + 1 if reset_s and lead_s else lead_s


def _depth(field: StoredField) -> Field:
    return field.load() * np.float32(1 if field.is_bare_total else (field.period_s or 0) / 3600)


def _between(before: StoredField | None, after: StoredField) -> Field:
    """Return the mean rate between the ends of two totals that start together."""
    depth, period_s = _depth(after), after.period_s or 0
    if before is not None:
        earlier = _depth(before)
        earlier = earlier if before.valid > before.issued else np.nan_to_num(earlier)
        if (_fallen(earlier, depth) or 0) > 0.5:
            raise DataError(
                f"{after.source} holds a total that began before {show_time(before.valid)}, but "
                "it lacks most of the rain that had fallen by then. Its periods must be wrong."
            )
        # Rounding keeps 15 mm from becoming 14.999999.
        depth = (depth.astype(float) - earlier).clip(min=0).round(5)
        period_s = seconds(after.valid - before.valid)
    return possible(scale_to_rate(depth, 3600 / period_s))
