"""Cut a continental grid into tiles that a model can take in little memory."""

from collections.abc import Iterator
from typing import NamedTuple

Window = tuple[slice, slice]

LARGEST_WHOLE = 2200 * 2000  # cells; a larger grid is worked in tiles
SIDE = 1024  # of a tile without its halo, in cells
# Edges are multiples of this, so that a network pools the same cells in every tile.
MULTIPLE = 32
FASTEST_KM_PER_MIN = 2.0


class Tile(NamedTuple):
    """One tile: the model is given `seen`, and `kept` of its forecast goes to `place`."""

    seen: Window
    kept: Window
    place: Window


def tiles(shape: tuple[int, ...], lead_min: float, cell_km: float) -> Iterator[Tile]:
    """Yield tiles whose halo is as wide as rain travels, and a little more to see its motion.

    A grid that is small enough is one tile.
    """
    if shape[0] * shape[1] <= LARGEST_WHOLE:
        yield Tile(*[(slice(None), slice(None))] * 3)
        return
    halo = min(FASTEST_KM_PER_MIN * lead_min / cell_km + 2 * MULTIPLE, SIDE / 2)
    halo = MULTIPLE * -(-int(halo) // MULTIPLE)
    for down in _spans(shape[0], halo):
        for across in _spans(shape[1], halo):
            yield Tile(*zip(down, across, strict=True))


def _spans(size: int, halo: int) -> Iterator[tuple[slice, slice, slice]]:
    for start in range(0, size, SIDE):
        first, end = max(start - halo, 0), min(start + SIDE, size)
        yield slice(first, end + halo), slice(start - first, end - first), slice(start, end)
