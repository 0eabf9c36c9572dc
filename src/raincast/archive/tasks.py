"""Cut an ingest into tasks: a few small files each, or a stretch of one long file."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from raincast.archive.items import ALWAYS, Item, Period, fingerprint, size_of
from raincast.archive.store import Index
from raincast.errors import ConfigError
from raincast.radar.frame import Contents
from raincast.radar.options import ReadOptions
from raincast.radar.scan import contents
from raincast.radar.times import Times

BATCH_FILES = 48
BATCH_BYTES = 32 << 20
# Among many files, only larger ones are opened to see whether they are long.
LONG_BYTES, FEW_FILES = 16 << 20, 8
# A stretch is a thirty-second of its file, within these limits. Each opens the file anew, which
# is slow for millions of frames, so there are never many more than `MOST_STRETCHES`.
LEAST_FRAMES, MOST_CELLS, MOST_STRETCHES = 32, 200_000_000, 2000


@dataclass
class Task:
    """The frames of `period` in `items`.

    If `stretch`, it is one of several parts of a long file.
    """

    items: list[Item]
    period: Period
    stretch: bool = False


@dataclass
class Plan:
    """The tasks of an ingest.

    Attributes:
        tasks: What is to be read.
        long: The `mark` of each file that is read in parts, by its name.
        stored: The number of those files' frames that the store already has.
    """

    tasks: list[Task] = field(default_factory=list)
    long: dict[str, int] = field(default_factory=dict)
    stored: int = 0


def mark(item: Item, period: Period) -> int:
    """Return what the index keeps of a file whose frames in `period` have all been read."""
    if period == ALWAYS:
        return fingerprint(item)
    text = f"{fingerprint(item)} {period.start} {period.end}".encode()
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest())


def plan(
    items: list[Item], index: Index, options: ReadOptions, period: Period, downloads: Path
) -> Plan:
    """Divide the `items` that the `index` does not know yet into tasks."""
    marks = np.array([mark(item, period) for item in items], np.uint64)
    if options.separate_events or index.events:
        if np.isin(marks, index.sources, kind="sort").all():
            return Plan()
        if len(index.records) or period != ALWAYS:
            raise ConfigError(
                "Separate events are ingested all at once, into a store of their own, with no "
                "start or end. Name a new store."
            )
        return Plan([Task(items, period)])
    with_data = index.records["time"][index.records["valid"] > 0]
    result, group, size = Plan(), list[Item](), 0
    for number in np.flatnonzero(~np.isin(marks, index.sources, kind="sort")):
        item = items[number]
        listed = _contents(item, options, len(items) <= FEW_FILES, downloads)
        if group and (listed or len(group) >= BATCH_FILES or size >= BATCH_BYTES):
            result.tasks.append(Task(group, period))
            group, size = [], 0
        if listed is None:
            group.append(item)
            size += size_of(item)
            continue
        result.long[str(item)] = int(marks[number])
        stretches = list(_stretches(listed, options))
        new = [times for times in stretches if not _all_in(times, with_data)]
        # One frame is read in any case, to refuse a file of another grid.
        new = new or [times[:1] for times in stretches[:1]]
        result.stored += sum(map(len, stretches)) - sum(map(len, new))
        result.tasks += [Task([item], Period(t.min(), t.max()), stretch=True) for t in new]
    result.tasks += [Task(group, period)] if group else []
    return result


def _all_in(times: Times, stored: Times) -> bool:
    places = stored.searchsorted(times).clip(max=len(stored) - 1)
    return bool(len(stored)) and bool((stored[places] == times).all())


def _contents(
    item: Item, options: ReadOptions, among_few: bool, downloads: Path
) -> Contents | None:
    listed = None
    if isinstance(item, Path):
        worth = among_few or item.is_dir() or size_of(item) >= LONG_BYTES
        listed = contents(item, options) if worth else None
    elif item.head is not None:
        with item.in_place(downloads) as blob:
            listed = contents(blob, options)
    return listed if listed and len(listed.times) >= 2 * LEAST_FRAMES else None


def _stretches(listed: Contents, options: ReadOptions) -> Iterator[Times]:
    wanted = options.wanted(listed.times)
    count, times = len(wanted), listed.times[wanted]
    length = max(
        min(count // 32, MOST_CELLS // listed.cells), LEAST_FRAMES, count // MOST_STRETCHES
    )
    length = -(-length // listed.block) * listed.block
    if (np.diff(times) < np.timedelta64(0)).any():  # then its blocks cannot be followed
        times, wanted = np.sort(times), np.arange(count)
    if count:
        yield from np.split(times, np.flatnonzero(np.diff(wanted // length)) + 1)
