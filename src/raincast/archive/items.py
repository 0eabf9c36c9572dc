"""The files that a source names, here or behind URLs, and what is in each."""

import hashlib
import logging
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Self

import numpy as np

from raincast.archive import remote
from raincast.archive.client import is_url, shown
from raincast.archive.remote import Remote
from raincast.errors import ConfigError, DataError, UnreadableFileError
from raincast.machine.files import cache_folder
from raincast.radar.containers import Source, find_files
from raincast.radar.frame import Frame
from raincast.radar.options import ReadOptions
from raincast.radar.scan import Finding, scan_observations
from raincast.radar.times import parse_time, time_in_name

log = logging.getLogger(__name__)

Item = Path | Remote
RADKLIM, RYDL = "raincast:radklim-yw", "raincast:rydl"
FOLDERS = {
    RADKLIM: "https://opendata.dwd.de/climate_environment/CDC/grids_germany/5_minutes/radolan/"
    "reproc/2017_002/bin",
    RYDL: "https://zenodo.org/records/3629951/files",
}
RADKLIM_START = np.datetime64("2001-01")
# Listing millions of chunks would take minutes; a store that large is known by its metadata.
LISTED_MEMBERS = 20_000
REPLACEMENTS = 3  # so often, a file may be replaced on its server while it is downloaded


@dataclass(frozen=True)
class Period:
    """A period that includes both its ends. An end that is None is open."""

    start: np.datetime64 | None = None
    end: np.datetime64 | None = None

    @classmethod
    def of(cls, start: object, end: object) -> Self:
        """Parse a `start` and an `end`.

        An end with no time of day includes that day, month or year.
        """
        first = _span(str(start), "start")[0] if start else None
        last = _span(str(end), "end")[1] if end else None
        if first is not None and last is not None and last < first:
            raise ConfigError(f"end={end} is before start={start}.")
        return cls(first, last)

    def meets(self, first: np.datetime64 | None, last: np.datetime64 | None) -> bool:
        """Say whether the period overlaps the one from `first` to `last`."""
        early = self.start is not None and last is not None and last < self.start
        return not (early or (self.end is not None and first is not None and first > self.end))


ALWAYS = Period()


def _span(text: str, key: str) -> tuple[np.datetime64, np.datetime64]:
    """Return the first and the last second of a year, a month, a day or a moment."""
    if re.fullmatch(r"\d{4}(-0[1-9]|-1[0-2])?", text):
        whole = np.datetime64(text)
    else:
        whole = parse_time(text, key)
        whole = whole.astype("datetime64[D]") if len(text) <= len("2020-06-01") else whole
    return whole.astype("datetime64[s]"), (whole + 1).astype("datetime64[s]") - 1


def find_items(source: Source, period: Period = ALWAYS, mirror: str | None = None) -> list[Item]:
    """List files as `find_files` does, and also URLs and named archives, or their `mirror`."""
    items: list[Item] = []
    for part in [source] if isinstance(source, str | os.PathLike) else source:
        if part not in FOLDERS and not is_url(part):
            items += find_files(part)
            continue
        urls = _named(str(part), period, mirror) if part in FOLDERS else remote.addresses(str(part))
        found = {url: remote.look_at(url) for url in _near(urls, period)}
        missing = [shown(url) for url, item in found.items() if item is None]
        if len(missing) == len(found):
            name = missing[0] if missing else shown(str(part))
            raise DataError(f"The server has no {name}. Check the address and the period.")
        if missing:
            log.warning("The server lacks %d files, from %s on.", len(missing), missing[0])
        items += [item for item in found.values() if item]
    return list(dict.fromkeys(items))


def _named(name: str, period: Period, mirror: str | None) -> list[str]:
    folder = (mirror or FOLDERS[name]).rstrip("/")
    if name == RYDL:
        return [f"{folder}/RYDL.hdf5"]
    if period.start is None or period.end is None:
        raise ConfigError(f"{name} holds every month since 2001. Give start= and end= to ingest.")
    first, last = (end.astype("datetime64[M]") for end in (period.start, period.end))
    months = np.arange(max(first, RADKLIM_START), last + 1).tolist()
    return [f"{folder}/{month:%Y}/YW2017.002_{month:%Y%m}.tar" for month in months]


def _near(urls: list[str], period: Period) -> list[str]:
    """Keep the files that may hold part of `period`.

    A name may give a file's first or last time, so only its neighbours' names show its reach.
    """
    named = {}
    for url in urls:
        with suppress(ConfigError):  # an ambiguous zone; the file itself may be clear
            if found := time_in_name(shown(url)):
                named[url] = found[0]
    times: list[np.datetime64 | None] = [None, *sorted(set(named.values())), None]
    wanted = {
        t
        for before, t, after in zip(times, times[1:], times[2:], strict=False)
        if period.meets(before, after)
    }
    return [url for url in urls if url not in named or named[url] in wanted]


def fingerprint(path: Item) -> int:
    """Return a 64-bit number that changes when the file, or the Zarr store, does."""
    if isinstance(path, Remote):
        return path.fingerprint
    members = sorted(islice(_members(path), LISTED_MEMBERS)) if path.is_dir() else [path]
    states = [(status.st_size, status.st_mtime_ns) for status in map(os.stat, members)]
    text = os.fsencode(f"{path.absolute()}{states}")
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest())


def _members(folder: Path) -> Iterator[Path]:
    """Yield the files of a Zarr store, each array's metadata before any chunk."""
    names = (*remote.ZARR_METADATA, ".zarray", ".zattrs")
    first = {path for name in names for depth in ("", "*/") for path in folder.glob(depth + name)}
    yield from first
    yield from (path for path in folder.rglob("*") if path not in first)


def cache_entry(kind: str, source: Source, options: ReadOptions) -> Path:
    """Return the place in the cache's folder `kind` for what is kept about one source."""
    parts = [source] if isinstance(source, str | os.PathLike) else list(source)
    names = [
        shown(part)
        if is_url(part) or part in FOLDERS
        else os.path.abspath(os.path.expanduser(part))
        for part in parts
    ]
    given = {key: value for key, value in vars(options).items() if value is not None}
    digest = hashlib.sha256(os.fsencode(repr((names, given)))).hexdigest()[:16]
    return cache_folder() / kind / digest


def size_of(item: Item) -> int:
    """Return the size in bytes, or 0 if a server does not tell it."""
    return item.size or 0 if isinstance(item, Remote) else item.stat().st_size


def findings(item: Item, options: ReadOptions, downloads: Path) -> Iterator[Finding]:
    """Yield the observations in `item`. A lost connection is an error, and not a damaged file."""
    if isinstance(item, Path):
        yield from scan_observations(item, options)
    elif item.head is not None:
        with item.in_place(downloads) as blob:
            yield from scan_observations(blob, options)
    else:
        yield from _downloaded_findings(item, options, downloads, REPLACEMENTS)


def _downloaded_findings(
    item: Remote, options: ReadOptions, downloads: Path, replacements: int
) -> Iterator[Finding]:
    try:
        with item.downloaded(downloads) as path:
            for finding in scan_observations(path, options):
                if isinstance(finding, Frame):
                    finding = replace(finding, source=finding.source.replace(str(path), str(item)))
                elif isinstance(finding, UnreadableFileError):
                    finding = UnreadableFileError(str(finding).replace(str(path), str(item)))
                yield finding
    except UnreadableFileError as error:
        if isinstance(error, remote.ReplacedError) and replacements:
            yield from _downloaded_findings(error.now, options, downloads, replacements - 1)
        else:
            yield UnreadableFileError(str(error))
