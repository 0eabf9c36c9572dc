"""`raincast ingest`."""

import os

from raincast.commands.job import Settings
from raincast.data.ingest import ingest
from raincast.radar.options import ReadOptions


def run(settings: Settings) -> None:
    summary = ingest(
        settings["source"],
        str(settings["store"]),
        ReadOptions(**settings["read"]),
        workers=settings["workers"] or min(os.cpu_count() or 1, 16),
        strict=settings["strict"],
    )
    print(summary)
