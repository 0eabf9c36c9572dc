"""One record per frame: where it is stored, and all that selection needs to know about it."""

from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from raincast.radar.units import MARSHALL_PALMER, Field

# In mm/h; 0 stands for any rain at all.
WET_LEVELS = (0, 0.1, 0.125, 0.5, 1, 2, 5, 10)
# The TrajGRU thesis labels frames by the central 360 x 360 cells, without echoes above 50 dBZ.
CORE_SIZE = 360
CORE_LEVELS = (1, 10, 20, 30)
CLUTTER_RATE = MARSHALL_PALMER.rate(50)
CHUNK = 128  # the side of the tiles that are compressed one by one
BLOCK = 16
BLOCK_RAIN = "index/block_rain"  # where a segment keeps it

RECORD = np.dtype(
    [
        ("time", "<M8[s]"),
        ("segment", "<i4"),
        ("position", "<i4"),
        ("valid", "<i4"),
        ("mean", "<f4"),
        ("wet", "<i4", (len(WET_LEVELS),)),
        ("core", "<i4", (len(CORE_LEVELS),)),
    ]
)
Records = NDArray[Any]


def centre(shape: tuple[int, ...], size: int | None) -> tuple[slice, slice]:
    """Return the central `size` x `size` cells, or as many as there are."""
    sides = [(whole, min(size or whole, whole)) for whole in shape]
    rows, columns = (slice((whole - part) // 2, (whole + part) // 2) for whole, part in sides)
    return rows, columns


def block_rain(rate: Field) -> NDArray[Any]:
    """Return the mean rate in each block of `BLOCK` cells a side, by which crops are drawn."""
    margins = [(0, -side % BLOCK) for side in rate.shape]
    padded = np.pad(np.fmax(rate, 0).clip(max=CLUTTER_RATE), margins)
    size = (padded.shape[1] // BLOCK, padded.shape[0] // BLOCK)
    return np.asarray(cv2.resize(padded, size, interpolation=cv2.INTER_AREA)).round(2)


def describe(time: np.datetime64, rate: Field, position: int) -> Records:
    """Return the record of one frame, with its segment still to be filled in."""
    rain = rate[rate > 0]
    core = rate[centre(rate.shape, CORE_SIZE)]
    core = core[(core > 0) & (core <= CLUTTER_RATE)]
    valid = rate.size - np.count_nonzero(np.isnan(rate))
    mean = rain.sum(dtype=np.float64) / max(valid, 1)
    wet = [np.count_nonzero(rain >= level) for level in WET_LEVELS]
    heavy = [np.count_nonzero(core >= level) for level in CORE_LEVELS]
    return np.array([(time, 0, position, valid, mean, wet, heavy)], dtype=RECORD)
