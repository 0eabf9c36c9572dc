"""From a file of any format and packing to its frames."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from raincast.errors import (
    ConfigError,
    DataError,
    UnreachableError,
    UnreadableFileError,
    without_credentials,
)
from raincast.radar.benchmarks import hko7_frame, is_hko7
from raincast.radar.containers import Blob, unpack, unreadable
from raincast.radar.formats import format_of
from raincast.radar.frame import Contents, Frame
from raincast.radar.options import PerhapsStrayError, ReadOptions
from raincast.radar.units import MAX_RATE, possible

log = logging.getLogger(__name__)

FORMAT_NAMES = (
    "RADOLAN, ODIM HDF5, KNMI HDF5, CF NetCDF, Zarr, GeoTIFF, GRIB, FMI PGM, MeteoSwiss GIF, "
    "grey PNG, RYDL HDF5 and NumPy"
)


@dataclass(frozen=True)
class Stray:
    """A file that is not radar data, or that could be read only by following the `hint`."""

    name: str
    hint: str = ""


Finding = Frame | Stray | UnreadableFileError


def no_frames(where: object, hint: str = "") -> DataError:
    """Return the error for a source that has given no frame."""
    where = without_credentials(str(where))
    return DataError(f"No radar frames in {where}. {hint or f'raincast reads {FORMAT_NAMES}.'}")


def scan(path: Path | Blob, options: ReadOptions) -> Iterator[Finding]:
    """Yield each frame in `path`. Damage is yielded too, so that the rest can still be read."""
    position = options.order.get(path, 0) if options.order and isinstance(path, Path) else 0
    for blob in unpack(path):
        if isinstance(blob, Blob):
            blob.position = position
            for finding in _decode(blob, options):
                position += isinstance(finding, Frame)
                yield finding
        else:
            yield blob


def contents(path: Path | Blob, options: ReadOptions) -> Contents | None:
    """List the frames of a plain file whose format can read a few of them, or else return None."""
    with suppress(Exception):  # reading it whole will name the fault
        for blob in islice(unpack(path), 1):
            if isinstance(blob, Blob) and (blob.path or blob.opener):
                with closing(blob):
                    lister = getattr(format_of(blob), "contents", None)
                    return lister(blob, options) if lister else None
    return None


def _decode(blob: Blob, options: ReadOptions) -> Iterator[Finding]:
    found: Iterable[Frame] | None
    try:
        if options.benchmark == "hko7":
            found = [hko7_frame(blob, options)] if is_hko7(blob) else None
        else:
            found = reader.frames(blob, options) if (reader := format_of(blob)) else None
        if found is None:
            yield Stray(blob.name)
            return
        frames = (frame for frame in found if options.in_period(frame.time))
        placed = (_placed(frame, options).within(options.box) for frame in frames)
        for frame in without_impossible(placed, blob.name):
            yield replace(frame, source=blob.name)
    except UnreachableError:
        raise
    except PerhapsStrayError as error:
        yield Stray(blob.name, f"Cannot read {blob.name}: {error}")
    except ConfigError as error:
        raise ConfigError(f"Cannot read {blob.name}: {error}") from None
    except Exception as error:  # damaged bytes can make a decoder raise anything
        yield unreadable(blob.name, error)


def _placed(frame: Frame, options: ReadOptions) -> Frame:
    if options.crs is None:
        return frame
    if frame.grid.crs is None:
        raise ConfigError("it gives no x and y of its cells, so `crs` cannot place it.")
    return replace(frame, grid=replace(frame.grid, crs=options.projection))


def without_impossible(frames: Iterable[Frame], name: str) -> Iterator[Frame]:
    """Turn impossible rates into no data, and warn once of those in the file `name`."""
    count = 0
    for frame in frames:
        if (rate := possible(frame.rate)) is not frame.rate:
            count += int(np.count_nonzero(frame.rate > MAX_RATE))
        yield replace(frame, rate=rate)
    if count:
        log.warning(
            "%s has %d values above %g mm/h, which are taken as no data. If they are many, check "
            "its unit and scale.",
            *(name, count, MAX_RATE),
        )


def scan_observations(path: Path | Blob, options: ReadOptions) -> Iterator[Finding]:
    """Yield what `scan` does, but count each forecast as one unreadable file."""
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
