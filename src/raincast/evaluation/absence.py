"""Find what a forecast lacks, so that it is left out and counted, and not scored as dry."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from raincast.metrics.base import Array

Tally = Counter[tuple[str, str]]


def present_members(members: Array, leads: Array) -> Array:
    """Drop the `members` (members, steps, y, x) that lack one of the `leads` which others have."""
    blank: Any = np.isnan(members[:, leads]).all(axis=(2, 3))
    missing = (blank & ~blank.all(axis=0)).any(axis=1)
    return members if missing.all() or not missing.any() else members[~missing]


def absent_cells(rate: Array, members: Array | None, latest: Array) -> Array:
    """Say where a forecast has no data although the `latest` frame has, as (steps, y, x).

    A lead time with no data at all is absent in every cell.
    """
    blank = np.isnan(rate) if members is None else np.isnan(rate) | np.isnan(members).any(axis=0)
    return (blank & np.isfinite(latest)) | blank.all(axis=(1, 2), keepdims=True)


def tally(name: str, absent: Array, wanted: Array, lost_members: int = 0) -> Tally:
    """Count what the forecast `name` lacks of the `wanted` cells of one case."""
    failed = absent.all(axis=(1, 2))
    counts: dict[str, Any] = {
        "fields": np.count_nonzero(failed & wanted.any(axis=(1, 2))),
        "cells": np.count_nonzero(absent[~failed] & wanted[~failed]),
        "wanted": np.count_nonzero(wanted),
        "members": lost_members,
    }
    return Counter({(name, kind): int(count) for kind, count in counts.items()})


def sentences(counts: Tally, is_stored: Mapping[str, bool]) -> Iterator[str]:
    """Say what each forecast lacked in all cases, and what was done about it."""
    for name, stored in is_stored.items():
        outcome = "They are left out for all models." if stored else "They count as dry."
        if fields := counts[name, "fields"]:
            yield f"{name} has no data at all in {fields} pairs of issue and lead time. {outcome}"
        if cells := counts[name, "cells"]:
            fraction = cells / counts[name, "wanted"]
            yield f"{name} has no data in {100 * fraction:.2g}% of the observed cells. {outcome}"
        if members := counts[name, "members"]:
            yield (
                f"{name} lacks {members} members, summed over the cases. Those cases are scored "
                "with the other members, and are not in the rank histogram."
            )
