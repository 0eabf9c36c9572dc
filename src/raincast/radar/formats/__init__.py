"""One module per file format, found by name. Each follows `Format`."""

import pkgutil
from collections.abc import Iterator
from functools import cache
from importlib import import_module
from typing import Any, Protocol

from raincast.radar.containers import Blob
from raincast.radar.frame import Frame
from raincast.radar.options import ReadOptions


class Format(Protocol):
    """What a format's module provides.

    A module with `GENERIC = True` is asked last, after the formats that are a kind of it. One that
    has `contents(blob, options)` and obeys `options.wanted` has its long files ingested in parts.
    """

    def recognises(self, blob: Blob) -> bool:
        """Say whether `blob` is in this format."""

    def frames(self, blob: Blob, options: ReadOptions) -> Iterator[Frame]:
        """Yield the frames of `blob`."""


@cache
def _formats() -> list[Any]:
    names = [module.name for module in pkgutil.iter_modules(__path__)]
    modules = [import_module(f"{__name__}.{name}") for name in names]
    return sorted(modules, key=lambda module: getattr(module, "GENERIC", False))


def format_of(blob: Blob) -> Format | None:
    """Return the module that reads `blob`, or None."""
    return next((module for module in _formats() if module.recognises(blob)), None)
