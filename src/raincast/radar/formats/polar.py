"""Single radars' volumes, which raincast cannot use, but can name: NEXRAD, KNMI and CfRadial 2."""

from collections.abc import Iterator

from raincast.radar.containers import Blob
from raincast.radar.frame import Frame
from raincast.radar.options import PerhapsStrayError, ReadOptions


def recognises(blob: Blob) -> bool:
    """Say whether `blob` is a single radar's volume."""
    if blob.hdf5 is not None:
        return "scan1" in blob.hdf5 or "sweep_group_name" in blob.hdf5
    return blob.head.startswith((b"AR2V", b"ARCHIVE2"))


def frames(blob: Blob, options: ReadOptions) -> Iterator[Frame]:
    """Refuse the volume, and say why."""
    raise PerhapsStrayError("it holds one radar's polar scans; raincast needs composites.")
