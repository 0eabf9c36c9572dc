"""Radar precipitation nowcasting: `read` radar files, `load` a model, call its `nowcast`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from raincast.errors import RaincastError

if TYPE_CHECKING:
    from raincast.data.reading import read
    from raincast.models.loading import load

__all__ = ["RaincastError", "load", "read"]
__version__ = "0.1.0"

# Imported on first use: torch takes seconds to import, and reading does not need it.
_HOMES = {"read": "raincast.data.reading", "load": "raincast.models.loading"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'raincast' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
