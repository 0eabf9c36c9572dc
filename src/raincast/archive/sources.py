"""From what a user names as data to a frame store."""

import hashlib
import logging
from pathlib import Path
from typing import cast

from raincast.archive.ingest import ingest
from raincast.archive.items import find_items, fingerprint
from raincast.archive.sample import sample_store
from raincast.archive.store import FrameStore, is_store
from raincast.files import cache_folder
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
    # Named after the files' state, so that a changed or removed file leaves no stale frame.
    given = {key: value for key, value in vars(options).items() if value is not None}
    digest = hashlib.sha256(repr(given).encode())
    for path in find_items(source):
        digest.update(fingerprint(path).to_bytes(8))
    store = cache_folder() / "stores" / digest.hexdigest()[:16]
    summary = ingest(source, store, options, workers=workers)
    if summary.added:
        log.info("%s They are cached in %s.", summary, store)
    return FrameStore(store)
