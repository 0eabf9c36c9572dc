"""The files that a command's settings name: to keep them safe, and to notice when they change."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import raincast
from raincast.archive.items import fingerprint
from raincast.config.settings import Settings
from raincast.errors import RaincastError
from raincast.radar.containers import find_files
from raincast.runs.own_code import own_code

# The settings that may name files, besides those that name frames.
NAMING_FILES = (
    *("checkpoint", "baselines", "forecasts", "layers", "tracks", "extrapolators"),
    *("areas", "points", "rules", "gauges", "blend"),
)


def named_files(settings: Settings, but: Iterable[str] = ()) -> list[Path]:
    """List the files that `settings` name as inputs, `but` for some keys and for the frames."""
    values = settings.plain()
    data = values.get("data") or {}
    splits = [
        source.get("split")
        for source in (data, *data.get("sources", ()))
        if isinstance(source, Mapping)
    ]
    return list(_files([splits, *(values.get(key) for key in NAMING_FILES if key not in but)]))


def inputs_digest(settings: Settings, *facts: object) -> str:
    """Digest the files and the user's code that `settings` name, with any further `facts`."""
    return digest(facts, own_code(settings.plain()), list(map(fingerprint, named_files(settings))))


def digest(*facts: object) -> str:
    """Digest plain values, together with the version of raincast that used them."""
    return hashlib.sha256(repr((raincast.__version__, facts)).encode()).hexdigest()[:16]


def _files(value: Any) -> Iterator[Path]:
    if isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _files(item)
    elif isinstance(value, str) and value:
        with suppress(RaincastError, OSError, ValueError):  # most text is no path
            best = Path(value) / "checkpoints" / "best.ckpt"  # all that is read of a run's folder
            yield from find_files(best if best.exists() else value)
