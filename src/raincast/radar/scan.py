"""From a file of any format and packing to its frames."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from raincast.errors import ConfigError, UnreadableFileError
from raincast.radar.containers import Blob, unpack, unreadable
from raincast.radar.formats import format_of
from raincast.radar.frame import Frame
from raincast.radar.options import ReadOptions

FORMAT_NAMES = "RADOLAN, ODIM HDF5, KNMI HDF5, CF NetCDF, Zarr, RYDL HDF5 and NumPy"


@dataclass(frozen=True)
class Stray:
    """A file that is in no radar format."""

    name: str


Finding = Frame | Stray | UnreadableFileError


def scan(path: Path, options: ReadOptions) -> Iterator[Finding]:
    """Everything in `path`, one frame at a time. Damage is yielded, so that the rest is read."""
    for blob in unpack(path):
        if isinstance(blob, Blob):
            yield from _decode(blob, options)
        else:
            yield blob


def _decode(blob: Blob, options: ReadOptions) -> Iterator[Finding]:
    try:
        reader = format_of(blob)
        if reader is None:
            yield Stray(blob.name)
            return
        for frame in reader.frames(blob, options):
            yield replace(frame, source=blob.name)
    except ConfigError as error:
        raise ConfigError(f"Cannot read {blob.name}: {error}") from None
    except Exception as error:  # damaged bytes can make a decoder raise anything
        yield unreadable(blob.name, error)


def scan_observations(path: Path, options: ReadOptions) -> Iterator[Finding]:
    """Like `scan`, but each forecast counts as one unreadable file."""
    refused = set()
    for finding in scan(path, options):
        if not isinstance(finding, Frame) or finding.issued is None:
            yield finding
        elif finding.issued not in refused:
            refused.add(finding.issued)
            yield UnreadableFileError(
                f"Cannot read {finding.source} as an observation: it is a forecast. "
                "Score it with `raincast evaluate +forecasts.NAME=PATH`."
            )
