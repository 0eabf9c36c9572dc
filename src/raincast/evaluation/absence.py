"""Find what a forecast lacks, so that it is left out and counted, and not scored as dry."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from raincast.external.forecasts import Stored
from raincast.metrics.base import Array
from raincast.radar.times import Times


def shared_leads(times: Times, steps: int, stored: Iterable[Stored]) -> Array:
    """Say which lead times of which cases all `stored` forecasts have, as (times, steps)."""
    shared = np.ones((len(times), steps), bool)
    for forecasts in stored:
        shared &= forecasts.available(times)
    return shared


def present_members(members: Array, leads: Array) -> Array:
    """Drop the `members` (members, steps, y, x) that lack one of the `leads` which others have."""
    blank: Any = np.isnan(members[:, leads]).all(axis=(2, 3))
    missing = (blank & ~blank.all(axis=0)).any(axis=1)
    return members if missing.all() or not missing.any() else members[~missing]


def absent_cells(rate: Array, members: Array | None) -> Array:
    """Say where a forecast or any of its members has no data, as (steps, y, x)."""
    return np.isnan(rate) if members is None else np.isnan(rate) | np.isnan(members).any(axis=0)


def tally(absent: Array, wanted: Array, lost_members: int) -> dict[str, int]:
    """Count what a forecast lacks of the `wanted` cells of one case."""
    lacking, cells = (
        np.array([np.count_nonzero(x) for x in each]) for each in (absent & wanted, wanted)
    )
    failed = (lacking == cells) & (cells > 0)
    counts = {"fields": failed.sum(), "cells": lacking[~failed].sum(), "wanted": cells.sum()}
    return {"members": lost_members} | {kind: int(count) for kind, count in counts.items()}


def sentences(name: str, counts: Mapping[str, int], is_stored: bool) -> Iterator[str]:
    """Say what the forecast `name` lacked in all cases, and what was done about it."""
    outcome = "They are left out for all models." if is_stored else "They count as dry."
    if fields := counts["fields"]:
        yield f"{name} has no data at all in {fields} pairs of issue and lead time. {outcome}"
    if cells := counts["cells"]:
        fraction = cells / counts["wanted"]
        yield f"{name} has no data in {100 * fraction:.2g}% of the observed cells. {outcome}"
    if members := counts["members"]:
        yield (
            f"{name} lacks {members} members, summed over the cases. Those cases are scored "
            "with the other members, and are not in the rank histogram."
        )
