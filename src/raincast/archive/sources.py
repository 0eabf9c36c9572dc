"""From what a user names as data to a frame store."""

import logging
import shutil
from pathlib import Path
from typing import cast

import numpy as np
from filelock import FileLock

from raincast.archive.ingest import ingest
from raincast.archive.items import cache_entry, find_items, fingerprint
from raincast.archive.sample import sample_store
from raincast.archive.store import FrameStore, close_segments, is_store
from raincast.machine.files import atomic_path
from raincast.radar.containers import Source
from raincast.radar.options import ReadOptions

log = logging.getLogger(__name__)

SAMPLE = "raincast:sample"


def open_source(source: Source, options: ReadOptions, *, workers: int = 1) -> FrameStore:
    """Open a store or the sample. Raw files are first ingested into the user's cache."""
    if source == SAMPLE:
        source = sample_store()
    if is_store(source) and options.box is None:
        return FrameStore(cast(Path, source))
    store = cache_entry("stores", source, options)
    store.mkdir(parents=True, exist_ok=True)
    with FileLock(store.with_suffix(".lock")):
        _drop_if_outdated(store, source, options)
        summary = ingest(source, store, options, workers=workers)
        if summary.added:
            log.info("%s They are cached in %s.", summary, store)
        return FrameStore(store)


def _drop_if_outdated(store: Path, source: Source, options: ReadOptions) -> None:
    """Empty a cached store if a file has changed or gone, so that no stale frame is left.

    New files alone are simply added, unless the files' order gives their times.
    """
    listing = store / ".files.npy"
    files = np.array([fingerprint(item) for item in find_items(source)], np.uint64)
    before = np.load(listing) if listing.exists() else files[:0]
    if np.array_equal(before, files):
        return
    numbered = options.start or options.times or options.separate_events
    if numbered or not np.isin(before, files).all():
        close_segments()
        shutil.rmtree(store)
    with atomic_path(listing) as partial, partial.open("wb") as file:
        np.save(file, files)
