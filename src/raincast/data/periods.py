"""The periods and places that a model was trained on, so that an evaluation can notice a leak."""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from raincast.archive.store import FrameStore
from raincast.data.sequences import Sequences
from raincast.data.source import DataSource
from raincast.data.splits import Mask
from raincast.radar.grid import Grid

LONGEST_GAP = np.timedelta64(1, "D")  # inside one period


def periods_of(sources: Iterable[DataSource]) -> list[dict[str, Any]]:
    """Describe the training and validation split of each source, as a checkpoint holds them."""
    return [
        {"split": part, **_place(source.store), "spans": _spans(source.store, source.masks[part])}
        for source in sources
        for part in ("train", "validation")
        if source.masks[part].any() and (source.share or part == "validation")
    ]


def seen_cases(periods: Iterable[Mapping[str, Any]], part: str, cases: Sequences) -> Mask:
    """Say which `cases` have a target that lies in the split `part` of the `periods`."""
    place, times = _place(cases.store), cases.store.times
    first, last = times[cases.newest_inputs + 1], times[cases.newest_inputs + cases.steps]
    seen = np.zeros(len(cases), bool)
    for period in periods:
        if period["split"] == part and _may_overlap(period, place):
            for start, end in np.array(period["spans"], "datetime64[s]"):
                seen |= (last >= start) & (first <= end)
    return seen


def frames_digest(sources: Iterable[DataSource], part: str) -> str:
    """Return a digest of the frames in the split `part`, the same wherever they are stored."""
    digest = hashlib.sha256()
    for source in sources:
        records = source.store.records[source.masks[part]]
        for column in ("time", "valid", "mean"):
            digest.update(records[column].tobytes())
    return digest.hexdigest()[:16]


def cases_digest(parts: Iterable[Sequences]) -> str:
    """Return a digest of the cases' times and lead times, by which two runs' cases compare."""
    digest = hashlib.sha256()
    for cases in parts:
        digest.update(cases.times.tobytes() + repr((cases.steps, cases.grid.shape)).encode())
    return digest.hexdigest()[:16]


def _spans(store: FrameStore, inside: Mask) -> list[list[str]]:
    numbers = np.flatnonzero(inside)
    times = store.times[numbers]
    breaks = np.diff(numbers) > 1
    if not store.events:
        breaks |= np.diff(times) > LONGEST_GAP
    return [[str(run[0]), str(run[-1])] for run in np.split(times, np.flatnonzero(breaks) + 1)]


def _place(store: FrameStore) -> dict[str, Any]:
    """Separate events have made-up times, which mean something only within one archive."""
    original = getattr(store, "original", store)
    return {"box": _box(store.grid), "events": original.identity if store.events else None}


def _box(grid: Grid) -> list[float] | None:
    """Return [south, west, north, east] in degrees, or None if the grid has no place."""
    if grid.crs is None:
        return None
    rows, columns = np.meshgrid(*(np.linspace(0, side - 1, 9) for side in grid.shape))
    east, north = grid.places(rows, columns)
    box = np.array([north.min(), east.min(), north.max(), east.max()])
    return box.round(3).tolist() if np.isfinite(box).all() else None


def _may_overlap(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    if first["events"] != second["events"]:
        return False
    if first["box"] is None or second["box"] is None:
        return True
    boxes = np.array([first["box"], second["box"]])
    return bool((boxes[:, :2].max(axis=0) <= boxes[:, 2:].min(axis=0)).all())
