"""`raincast ingest`."""

import os

from raincast.archive.ingest import ingest
from raincast.config.building import call
from raincast.config.settings import IngestSettings
from raincast.machine.cores import MOST_WORKERS, usable_cores
from raincast.radar.options import ReadOptions


def run(settings: IngestSettings) -> None:
    """Add the source's frames to the store, and print what was done."""
    # The workers already use every core. Each further thread of Zarr's would keep its own heap of
    # freed chunks, and the memory would creep up by nearly a fifth in a long ingest.
    os.environ.setdefault("ZARR_THREADING__MAX_WORKERS", "1")
    summary = ingest(
        settings.source,
        settings.store,
        call("read", ReadOptions, settings.read),
        workers=settings.workers or min(usable_cores(), MOST_WORKERS),
        start=settings.start,
        end=settings.end,
        mirror=settings.mirror,
        strict=settings.strict,
    )
    print(summary)
