"""`raincast ingest`."""

import os

from raincast.archive.ingest import ingest
from raincast.building import call
from raincast.radar.options import ReadOptions
from raincast.runs.settings import Given, IngestSettings


def run(settings: Given) -> None:
    settings = IngestSettings.of(settings)
    summary = ingest(
        settings.source,
        settings.store,
        call("read", ReadOptions, settings.read.plain()),
        workers=settings.workers or min(os.cpu_count() or 1, 16),
        strict=settings.strict,
    )
    print(summary)
