"""Cut a continental grid into tiles that a model can take in little memory."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from raincast.radar.units import Field

Window = tuple[slice, slice]

LARGEST_WHOLE = 2200 * 2000  # cells; a larger grid is worked in tiles
SIDE = 1024  # of a tile without its halo, in cells
# Edges are multiples of this, so that a network pools the same cells in every tile.
MULTIPLE = 32
FASTEST_KM_PER_MIN = 2.0


class Tile(NamedTuple):
    """One tile: the model is given `seen`, and `kept` of its forecast goes to `place`.

    Neighbouring places overlap. Along each axis, their `fading` goes from one to the other.
    """

    seen: Window
    kept: Window
    place: Window
    fading: tuple[Field, Field]

    def weights(self) -> Field:
        """Return its weight in each cell of its place. Those of all tiles add up to 1."""
        return np.outer(*self.fading)


def tiles(shape: tuple[int, ...], lead_min: float, cell_km: float) -> Iterator[Tile]:
    """Yield tiles whose halo is as wide as rain travels, and a little more to see its motion.

    A grid that is small enough is one tile.
    """
    if shape[0] * shape[1] <= LARGEST_WHOLE:
        whole = (slice(None), slice(None))
        yield Tile(whole, whole, whole, (np.ones(1, np.float32),) * 2)
        return
    halo = min(FASTEST_KM_PER_MIN * lead_min / cell_km + 2 * MULTIPLE, SIDE / 2)
    halo = MULTIPLE * -(-int(halo) // MULTIPLE)
    for *down, vertical in _spans(shape[0], halo):
        for *across, horizontal in _spans(shape[1], halo):
            seen, kept, place = zip(down, across, strict=True)
            yield Tile(seen, kept, place, (vertical, horizontal))


def _spans(size: int, halo: int) -> Iterator[tuple[slice, slice, slice, Any]]:
    reach = min(MULTIPLE, halo // 2)  # of the fading, on each side of a border
    for start in range(0, size, SIDE):
        first, end = max(start - halo, 0), min(start + SIDE, size)
        place = slice(max(start - reach, 0), min(end + reach, size))
        centres = np.arange(place.start, place.stop, dtype=np.float32) + 0.5
        risen = np.clip((centres - start) / (2 * reach) + 0.5, 0, 1) if start else 1 + 0 * centres
        fallen = np.clip((centres - end) / (2 * reach) + 0.5, 0, 1) if end < size else 0
        kept = slice(place.start - first, place.stop - first)
        yield slice(first, end + halo), kept, place, risen - fallen
