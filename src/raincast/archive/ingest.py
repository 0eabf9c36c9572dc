"""Build or extend a frame store.

Workers write new segments, and only the replacement of the index makes them part of the store.
So a kill at any moment loses no more than the work since the last index.
"""

import hashlib
import logging
import multiprocessing
import os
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

from raincast.archive.index import Records
from raincast.archive.segments import SegmentWriter
from raincast.archive.store import INDEX_NAME, SEGMENT_FOLDER, Index, close_segments, is_store
from raincast.errors import ConfigError, DataError, UnreadableFileError, require_count
from raincast.files import PARTIAL_SUFFIX
from raincast.progress import with_progress
from raincast.radar.containers import Source, find_files
from raincast.radar.frame import Frame, Product
from raincast.radar.options import ReadOptions
from raincast.radar.scan import FORMAT_NAMES, Stray, no_frames, scan_observations
from raincast.radar.times import Times

log = logging.getLogger(__name__)

LOCK_NAME = ".lock"
BATCH_FILES = 48
BATCH_BYTES = 32 << 20


@dataclass
class Summary:
    added: int = 0
    duplicates: int = 0
    strays: int = 0
    unreadable: list[str] = field(default_factory=list)
    # How one of the strays might be read.
    hint: str = ""

    def __str__(self) -> str:
        return (
            f"Added {self.added} frames. Skipped: {self.duplicates} duplicate frames, "
            f"{len(self.unreadable)} unreadable files, {self.strays} files that are not radar data."
        )


@dataclass
class _Batch:
    """What one worker made of a few files."""

    summary: Summary = field(default_factory=Summary)
    product: Product | None = None
    segments: list[tuple[str, Records]] = field(default_factory=list)
    sources: list[int] = field(default_factory=list)


@dataclass
class _Converter:
    folder: Path
    options: ReadOptions
    strict: bool
    product: Product | None
    stored: Times

    def __call__(self, files: list[Path]) -> _Batch:
        batch, writer = _Batch(product=self.product), None
        for frame in self._new_frames(files, batch):
            writer = writer or SegmentWriter(frame.grid)
            writer.append(frame)
            if writer.full:
                batch.segments.append(writer.save(self.folder))
                writer = None
        if writer:
            batch.segments.append(writer.save(self.folder))
        return batch

    def _new_frames(self, files: list[Path], batch: _Batch) -> Iterator[Frame]:
        seen = set()
        for path in files:
            # Taken first, so that a file that grows meanwhile is read again next time.
            state, whole = fingerprint(path), True
            for finding in scan_observations(path, self.options):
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
                    place = np.searchsorted(self.stored, finding.time)
                    if finding.time in seen or finding.time in self.stored[place : place + 1]:
                        batch.summary.duplicates += 1
                    else:
                        seen.add(finding.time)
                        yield finding
            if whole:
                batch.sources.append(state)


def ingest(
    source: Source,
    store: str | Path,
    options: ReadOptions | None = None,
    *,
    workers: int = 1,
    strict: bool = False,
) -> Summary:
    """Add the frames of `source` that `store` lacks. Of two with the same time, the first stays."""
    require_count("workers", workers)
    store, options = Path(store).expanduser().absolute(), options or ReadOptions()
    files = [
        path
        for path in find_files(source)
        if path.name != INDEX_NAME and not path.absolute().is_relative_to(store)
    ]
    summary = Summary()
    close_segments()
    with _exclusive(store):
        index = _open_for_writing(store, options)
        fresh = ~np.isin(np.array([fingerprint(p) for p in files], np.uint64), index.sources)
        groups = list(_groups([path for path, new in zip(files, fresh, strict=True) if new]))
        stored = index.records["time"].copy()
        convert = _Converter(
            store / SEGMENT_FOLDER, options.for_files(files), strict, index.product, stored
        )
        with closing(_convert_all(convert, groups, workers)) as batches:
            _collect(with_progress(batches, "Ingesting", len(groups)), index, store, summary)
    if not len(index.records):
        failure = next(iter(summary.unreadable), summary.hint)
        raise no_frames(source, f"{summary} {failure or f'raincast reads {FORMAT_NAMES}.'}")
    return summary


def _collect(batches: Iterator[_Batch], index: Index, store: Path, summary: Summary) -> None:
    pending: list[_Batch] = []
    due = 0.0
    try:
        for batch in batches:
            index.product = _merge(index.product, batch.product)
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


def _commit(pending: list[_Batch], index: Index, store: Path, summary: Summary) -> None:
    parts, sources = [index.records], [index.sources]
    while pending:
        batch = pending.pop(0)
        for name, records in batch.segments:
            records["segment"] = len(index.segments)
            index.segments.append(name)
            parts.append(records)
        sources.append(np.array(batch.sources, np.uint64))
        summary.duplicates += batch.summary.duplicates
        summary.strays += batch.summary.strays
        summary.hint = summary.hint or batch.summary.hint
        summary.unreadable += batch.summary.unreadable
    merged = np.concatenate(parts)
    first_of_each = np.unique(merged["time"], return_index=True)[1]
    summary.added += len(first_of_each) - len(index.records)
    summary.duplicates += len(merged) - len(first_of_each)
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


def fingerprint(path: Path) -> int:
    """A 64-bit number that changes when the file, or the Zarr folder, does."""
    members = sorted(path.rglob("*")) if path.is_dir() else [path]
    states = [(status.st_size, status.st_mtime_ns) for status in map(os.stat, members)]
    text = os.fsencode(f"{path.absolute()}{states}")
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest())


def _groups(files: list[Path]) -> Iterator[list[Path]]:
    group: list[Path] = []
    size = 0
    for path in files:
        group.append(path)
        size += path.stat().st_size
        if len(group) >= BATCH_FILES or size >= BATCH_BYTES:
            yield group
            group, size = [], 0
    if group:
        yield group


_worker: dict[str, _Converter] = {}


def _start_worker(convert: _Converter) -> None:
    _worker["convert"] = convert

    def exit_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()


def _convert_in_worker(files: list[Path]) -> _Batch:
    return _worker["convert"](files)


def _convert_all(convert: _Converter, groups: list[list[Path]], workers: int) -> Any:
    if min(workers, len(groups)) <= 1:
        yield from map(convert, groups)
        return
    # Spawned, not forked: a forked worker would inherit the lock.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(workers, len(groups)), context, _start_worker, (convert,)) as pool:
        yield from pool.map(_convert_in_worker, groups)
