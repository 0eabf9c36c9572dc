"""Build or extend a frame store.

Workers write new segments, and only the replacement of the index makes them part of the store.
So a kill at any moment loses no more than the work since the last index.
"""

import logging
import multiprocessing
import os
import shutil
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from raincast.archive.client import shown
from raincast.archive.events import event_frames
from raincast.archive.index import Records
from raincast.archive.items import ALWAYS, Period, find_items, findings
from raincast.archive.segments import SegmentWriter
from raincast.archive.store import SEGMENT_FOLDER, Index, close_segments
from raincast.archive.tasks import Task, mark, plan
from raincast.errors import ConfigError, DataError, UnreadableFileError, require_count
from raincast.machine.files import INDEX_NAME, PARTIAL_SUFFIX, is_store
from raincast.machine.progress import with_progress
from raincast.radar.containers import Source
from raincast.radar.frame import Frame, Product, firsts
from raincast.radar.options import ReadOptions
from raincast.radar.scan import FORMAT_NAMES, Stray, no_frames
from raincast.radar.times import Times, future_warning

log = logging.getLogger(__name__)

LOCK_NAME = ".lock"
DOWNLOADS = ".downloads"


@dataclass
class Summary:
    """What an ingest did.

    Attributes:
        added: Number of new frames.
        duplicates: Number of frames whose time the store already had.
        strays: Number of files that are not radar data.
        unreadable: The error of each damaged file.
        hint: How one of the non-radar files might be read after all.
    """

    added: int = 0
    duplicates: int = 0
    strays: int = 0
    unreadable: list[str] = field(default_factory=list)
    hint: str = ""

    def __str__(self) -> str:
        return (
            f"Added {self.added} frames. Skipped: {self.duplicates} duplicate frames, "
            f"{len(self.unreadable)} unreadable files, {self.strays} files that are not radar data."
        )


@dataclass
class _Batch:
    """The result of one task.

    `sources` fingerprints the files that were read whole, and `flawed` names the others.
    """

    summary: Summary = field(default_factory=Summary)
    product: Product | None = None
    segments: list[tuple[str, Records]] = field(default_factory=list)
    sources: list[int] = field(default_factory=list)
    flawed: list[str] = field(default_factory=list)
    events: dict[str, None] = field(default_factory=dict)


@dataclass
class _Converter:
    """Reads the files of a task, and writes their new frames into segments."""

    store: Path
    options: ReadOptions
    strict: bool
    product: Product | None
    stored: Times
    blank: Times  # those of the stored frames that have no data, and give way to any that has

    def __call__(self, task: Task) -> _Batch:
        batch, writer = _Batch(product=self.product), None
        read = self._events if self.options.separate_events else self._new_frames
        for frame in read(task, batch):
            writer = writer or SegmentWriter(frame.grid)
            writer.append(frame)
            if writer.full:
                batch.segments.append(writer.save(self.store / SEGMENT_FOLDER))
                writer = None
        if writer:
            batch.segments.append(writer.save(self.store / SEGMENT_FOLDER))
        return batch

    def _events(self, task: Task, batch: _Batch) -> Iterator[Frame]:
        batch.sources = [mark(item, task.period) for item in task.items]
        common = os.path.commonpath([Path(str(item)).parent for item in task.items])
        common = "" if self.options.benchmark else common  # whose events have names of their own
        for finding in event_frames(task.items, self.options):
            if isinstance(finding, Frame):
                batch.product = _merge(batch.product, Product.of(finding))
                batch.events[finding.source.removeprefix(common).lstrip("/\\") or "all"] = None
                yield finding
            elif isinstance(finding, Stray):
                batch.summary.strays += 1
                batch.summary.hint = batch.summary.hint or finding.hint

    def _new_frames(self, task: Task, batch: _Batch) -> Iterator[Frame]:
        seen: dict[np.datetime64, bool] = {}  # whether each new frame is blank
        options = replace(self.options, since=task.period.start, until=task.period.end)
        for item in task.items:
            # Taken first, so that a file that grows meanwhile is read again next time.
            state, whole = None if task.stretch else mark(item, task.period), True
            for finding in findings(item, options, self.store / DOWNLOADS):
                if isinstance(finding, Stray):
                    batch.summary.strays += 1
                    batch.summary.hint = batch.summary.hint or finding.hint
                    whole = whole and not finding.hint
                elif isinstance(finding, UnreadableFileError):
                    if self.strict:
                        raise finding
                    batch.summary.unreadable.append(str(finding))
                    whole = False
                else:
                    batch.product = _merge(batch.product, Product.of(finding))
                    if self._is_new(finding, seen):
                        seen[finding.time] = finding.is_blank
                        yield finding
                    else:
                        batch.summary.duplicates += 1
            if not whole:
                batch.flawed.append(str(item))
            elif state is not None:
                batch.sources.append(state)

    def _is_new(self, frame: Frame, seen: dict[np.datetime64, bool]) -> bool:
        if frame.time in seen:
            return seen[frame.time] and not frame.is_blank
        if not _holds(self.stored, frame.time):
            return True
        return _holds(self.blank, frame.time) and not frame.is_blank


def _holds(times: Times, time: np.datetime64) -> bool:
    place = np.searchsorted(times, time)
    return time in times[place : place + 1]


def ingest(
    source: Source,
    store: str | Path,
    options: ReadOptions | None = None,
    *,
    workers: int = 1,
    strict: bool = False,
    start: str | None = None,
    end: str | None = None,
    mirror: str | None = None,
) -> Summary:
    """Add the frames that a store lacks. Of two with the same time, the first with data stays.

    Args:
        source: Files, folders, globs, URLs or a named archive.
        store: The store's folder, which is made if need be.
        options: What the files do not say themselves.
        workers: Number of processes.
        strict: Stop at the first damaged file, instead of skipping it.
        start: Take only the frames from this time on.
        end: Take only the frames up to this time. A date includes its whole day.
        mirror: The URL of a folder that stands in for a named archive's.

    Raises:
        DataError: There is no frame, the grids differ, or a server stays out of reach.
    """
    require_count("workers", workers)
    store, options = Path(store).expanduser().absolute(), options or ReadOptions()
    period, summary = Period.of(start, end), Summary()
    items = [
        item
        for item in find_items(source, period, mirror)
        if not isinstance(item, Path)
        or (item.name != INDEX_NAME and not item.absolute().is_relative_to(store))
    ]
    close_segments()
    with _exclusive(store):
        index = _open_for_writing(store, options)
        options = replace(options.for_files(items), since=period.start, until=period.end)
        work, stored = (
            plan(items, index, options, period, store / DOWNLOADS),
            index.records["time"].copy(),
        )
        blank = stored[index.records["valid"] == 0]
        summary.duplicates = work.stored
        convert = _Converter(store, options, strict, index.product, stored, blank)
        with closing(_convert_all(convert, work.tasks, workers)) as batches:
            flawed = _collect(
                with_progress(batches, "Ingesting", len(work.tasks)), index, store, summary
            )
        if whole := [state for name, state in work.long.items() if name not in flawed]:
            index.sources = np.concatenate([index.sources, np.array(whole, np.uint64)])
            index.save(store)
        shutil.rmtree(store / DOWNLOADS, ignore_errors=True)
    if not len(index.records) and period != ALWAYS and not summary.unreadable:
        raise no_frames(shown(source), f"None lies from start={start} to end={end}. {summary.hint}")
    if not len(index.records):
        failure = next(iter(summary.unreadable), summary.hint)
        raise no_frames(shown(source), f"{summary} {failure or f'raincast reads {FORMAT_NAMES}.'}")
    if summary.added and (warning := future_warning(index.records["time"][-1])):
        log.warning(warning)
    return summary


def _collect(batches: Iterator[_Batch], index: Index, store: Path, summary: Summary) -> set[str]:
    """Commit the workers' batches as they arrive, and return the files that were not read whole."""
    pending: list[_Batch] = []
    flawed: set[str] = set()
    due = 0.0
    try:
        for batch in batches:
            index.product = _merge(index.product, batch.product)
            if flawed.issuperset(batch.flawed):  # another stretch has already reported it
                batch.summary.unreadable.clear()
            flawed.update(batch.flawed)
            for message in batch.summary.unreadable:
                log.warning(message)
            pending.append(batch)
            if (began := time.monotonic()) >= due:
                _commit(pending, index, store, summary)
                # A long index takes a while to write; spend at most a twentieth of the time on it.
                due = began + 20 * (time.monotonic() - began)
    finally:
        if pending:
            _commit(pending, index, store, summary)
    return flawed


def _commit(pending: list[_Batch], index: Index, store: Path, summary: Summary) -> None:
    parts, sources = [index.records], [index.sources]
    while pending:
        batch = pending.pop(0)
        for name, records in batch.segments:
            records["segment"] = len(index.segments)
            index.segments.append(name)
            parts.append(records)
        sources.append(np.array(batch.sources, np.uint64))
        index.events += batch.events
        summary.duplicates += batch.summary.duplicates
        summary.strays += batch.summary.strays
        summary.hint = summary.hint or batch.summary.hint
        summary.unreadable += batch.summary.unreadable
    merged = np.concatenate(parts)
    first_of_each = firsts(merged["time"], merged["valid"] == 0)
    added = int(np.count_nonzero(first_of_each >= len(index.records)))
    summary.added += added
    summary.duplicates += len(merged) - len(index.records) - added
    index.records, index.sources = merged[first_of_each], np.concatenate(sources)
    index.save(store)


def _merge(known: Product | None, found: Product | None) -> Product | None:
    return known.joined(found) if known and found else known or found


@contextmanager
def _exclusive(store: Path) -> Iterator[None]:
    try:
        store.mkdir(parents=True, exist_ok=True)
        if any(not p.name.startswith(".") for p in store.iterdir()) and not is_store(store):
            raise DataError(f"{store} holds other files and is no frame store. Name a new folder.")
        lock = FileLock(store / LOCK_NAME)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            log.info("Waiting for another ingest into %s to finish.", store)
            lock.acquire()
    except OSError as error:
        raise DataError(f"Cannot write a store at {store}: {error.strerror}.") from error
    try:
        yield
    finally:
        lock.release()


def _open_for_writing(store: Path, options: ReadOptions) -> Index:
    zr = list(options.zr) if options.zr else None
    if not is_store(store):
        Index().save(store)
    index = Index.load(store)
    if len(index.records) and index.zr != zr:
        raise ConfigError(f"{store} was built with read.zr={index.zr}. Use that, or a new store.")
    index = replace(index, zr=zr) if len(index.records) else Index(zr=zr)
    listed = set(index.segments)
    unlisted = [p for p in store.glob(f"{SEGMENT_FOLDER}/*-????????.nc") if p.name not in listed]
    for leftover in [*unlisted, *store.rglob(f".*{PARTIAL_SUFFIX}")]:
        leftover.unlink(missing_ok=True)
    return index


_worker: dict[str, _Converter] = {}


def _start_worker(convert: _Converter) -> None:
    _worker["convert"] = convert

    def exit_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()


def _convert_in_worker(task: Task) -> _Batch:
    return _worker["convert"](task)


def _convert_all(convert: _Converter, tasks: list[Task], workers: int) -> Any:
    if min(workers, len(tasks)) <= 1:
        yield from map(convert, tasks)
        return
    # Spawned, not forked: a forked worker would inherit the lock.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(workers, len(tasks)), context, _start_worker, (convert,)) as pool:
        yield from pool.map(_convert_in_worker, tasks)
