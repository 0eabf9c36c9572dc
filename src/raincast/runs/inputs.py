"""Digest what a run's settings name but do not show, to tell whether its result still holds."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import raincast
from raincast.archive.items import fingerprint
from raincast.errors import RaincastError
from raincast.radar.containers import find_files
from raincast.runs.own_code import own_code
from raincast.runs.settings import Settings

# These settings may name files. Frames and weights are better known by their content.
NAMING_FILES = (
    *("forecasts", "layers", "baselines", "tracks", "extrapolators"),
    *("areas", "points", "rules", "gauges", "blend"),
)


def inputs_digest(settings: Settings, *facts: object, objects: Iterable[object] = ()) -> str:
    """Digest the files and the user's code that `settings` name, with any further `facts`.

    The code that defines the classes of `objects` counts too.
    """
    values = settings.plain()
    tables = [x for x in values["data"].get("split", {}).values() if isinstance(x, str)]
    files = _files([*tables, *(values.get(key) for key in NAMING_FILES)])
    code = sorted(own_code(values, objects).items())
    everything = [raincast.__version__, facts, code, list(map(fingerprint, files))]
    return hashlib.sha256(repr(everything).encode()).hexdigest()[:16]


def _files(value: Any) -> Iterator[Path]:
    if isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _files(item)
    elif isinstance(value, str) and value:
        with suppress(RaincastError, OSError, ValueError):  # most text is no path
            yield from find_files(value)
