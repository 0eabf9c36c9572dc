"""From what a user names as data to a frame store."""

import logging
import os
import shutil
import uuid
import weakref
from contextlib import suppress
from pathlib import Path
from typing import cast

import numpy as np
from filelock import FileLock, Timeout

from raincast.archive.ingest import ingest
from raincast.archive.items import cache_entry, find_items, fingerprint
from raincast.archive.sample import sample_store
from raincast.archive.store import FrameStore, close_segments
from raincast.machine.files import atomic_path, is_store, writing
from raincast.radar.containers import Source
from raincast.radar.options import ReadOptions

log = logging.getLogger(__name__)

SAMPLE = "raincast:sample"
# In a cached store: the fingerprints of its files, and a lock for each of its readers. Raise the
# number when a reader gives something else for the same files, so that the store is built anew.
LISTING, READER = ".files-3.npy", ".reader-"


def open_source(source: Source, options: ReadOptions, *, workers: int = 1) -> FrameStore:
    """Open a store or the sample. Raw files are first ingested into the user's cache."""
    if source == SAMPLE:
        source = sample_store()
    if is_store(source) and options.box is None:
        return FrameStore(cast(Path, source))
    entry = cache_entry("stores", source, options)
    with writing(entry.parent):
        entry.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(entry.with_suffix(".lock")):
        store = _current_store(entry, source, options)
        summary = ingest(source, store, options, workers=workers)
        if summary.added:
            log.info("%s They are cached in %s.", summary, store)
        return _held(FrameStore(store))


def _held(store: FrameStore) -> FrameStore:
    """Keep the store from being deleted for as long as this object of it lives."""
    lock = FileLock(store.path / f"{READER}{uuid.uuid4().hex}", thread_local=False)
    lock.acquire()
    weakref.finalize(store, _release, lock, os.getpid())
    return store


def _release(lock: FileLock, owner: int) -> None:
    if os.getpid() == owner:  # and not a forked worker
        lock.release()
        with suppress(OSError):
            os.unlink(lock.lock_file)


def _current_store(entry: Path, source: Source, options: ReadOptions) -> Path:
    """Return the cached store of `source`, which is a new one if a file has changed or gone.

    New files alone are simply added, unless the files' order gives their times. An outdated store
    is deleted once nothing reads it.
    """
    files = np.array([fingerprint(item) for item in find_items(source)], np.uint64)
    numbered = options.start or options.times or options.separate_events
    current = None
    for store in filter(Path.is_dir, entry.parent.glob(f"{entry.name}*")):
        if current is None and _can_grow_to(store / LISTING, files, bool(numbered)):
            current = store
        elif not _has_readers(store):
            close_segments()
            shutil.rmtree(store)
    current = current or entry.with_name(f"{entry.name}-{uuid.uuid4().hex[:8]}")
    with atomic_path(current / LISTING) as partial, partial.open("wb") as file:
        np.save(file, files)
    return current


def _can_grow_to(listing: Path, files: np.ndarray, numbered: bool) -> bool:
    if not listing.exists():
        return False
    before, now = np.load(listing).tolist(), files.tolist()
    return before == now if numbered else set(before) <= set(now)


def _has_readers(store: Path) -> bool:
    for path in store.glob(f"{READER}*"):
        try:
            with FileLock(path, timeout=0):
                pass
        except Timeout:
            return True
    return False
