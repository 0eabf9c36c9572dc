"""A store's frames in memory, decoded tile by tile as they are first read."""

import math
import mmap
from collections.abc import Callable
from typing import Any

import numpy as np

from raincast.archive.index import CHUNK
from raincast.radar.units import Field


class DecodedFrames:
    """Room for `count` frames of this `shape` and the rain of their `blocks`, shared when forked.

    The system gives the memory only as it is written to.
    """

    def __init__(self, count: int, shape: tuple[int, int], blocks: tuple[int, ...]) -> None:
        self.frames = _shared((count, *shape), np.float32)
        self.is_decoded = _shared((count, *(-(-side // CHUNK) for side in shape)), np.bool_)
        self.blocks = _shared((count, *blocks), np.float32)
        self.has_blocks = _shared((count,), np.bool_)

    def block_rain(self, number: int, decode: Callable[[int], Any]) -> Any:
        """Return the rain of one frame's blocks. Call `decode` if it is not there yet."""
        if not self.has_blocks[number]:
            self.blocks[number] = decode(number)
            self.has_blocks[number] = True
        return self.blocks[number]

    def read(
        self, numbers: list[int], window: Any, decode: Callable[[Any, Any], Field]
    ) -> list[Field]:
        """Return views of the `window` of some frames. Call `decode` for what is not there yet."""
        spans = [
            range(side)[part] for side, part in zip(self.frames.shape[1:], window, strict=True)
        ]
        tiles = [slice(span.start // CHUNK, -(-span.stop // CHUNK)) for span in spans]
        whole = tuple(slice(part.start * CHUNK, part.stop * CHUNK) for part in tiles)
        if len(new := np.array(numbers, int)[~self.is_decoded[numbers, *tiles].all(axis=(1, 2))]):
            self.frames[new, *whole] = decode(list(new), whole)
            self.is_decoded[new, *tiles] = True
        return [self.frames[number, *window] for number in numbers]


def _shared(shape: tuple[int, ...], kind: Any) -> Any:
    size = math.prod(shape) * np.dtype(kind).itemsize
    return np.frombuffer(mmap.mmap(-1, size), kind).reshape(shape)
