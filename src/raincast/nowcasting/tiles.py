"""Cut a continental grid into tiles that a model can take in little memory."""

from collections.abc import Iterator
from typing import NamedTuple

Window = tuple[slice, slice]

LARGEST_WHOLE = 2200 * 2000
SIDE = 1024
# Edges are multiples of this, so that a network pools the same cells in every tile.
MULTIPLE = 32
FASTEST_KM_PER_MIN = 2.0


class Tile(NamedTuple):
    """The model sees `seen`; `kept` of its forecast goes to `place` in the whole."""

    seen: Window
    kept: Window
    place: Window


def tiles(shape: tuple[int, ...], lead_min: float, cell_km: float) -> Iterator[Tile]:
    """Each has a rim as wide as rain travels, and a little more for its motion to be seen."""
    rim = min(FASTEST_KM_PER_MIN * lead_min / cell_km + 2 * MULTIPLE, SIDE / 2)
    rim = MULTIPLE * -(-int(rim) // MULTIPLE)
    for down in _spans(shape[0], rim):
        for across in _spans(shape[1], rim):
            yield Tile(*zip(down, across, strict=True))


def _spans(size: int, rim: int) -> Iterator[tuple[slice, slice, slice]]:
    for start in range(0, size, SIDE):
        first, end = max(start - rim, 0), min(start + SIDE, size)
        yield slice(first, end + rim), slice(start - first, end - first), slice(start, end)
