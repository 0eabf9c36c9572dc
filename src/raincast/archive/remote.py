"""Files behind a URL: how they are listed, recognised and downloaded."""

import hashlib
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

from fsspec.implementations.http import HTTPFileSystem
from tenacity import AsyncRetrying

from raincast.archive.client import Client, shown
from raincast.archive.in_place import ZARR_METADATA, CachedFile, zarr_store
from raincast.errors import RaincastError, UnreadableFileError
from raincast.machine.progress import with_progress
from raincast.radar.containers import HDF5_MAGIC, HEAD_BYTES, Blob

BLOCK_BYTES = 1 << 20
# A smaller HDF5 comes faster in one piece.
LARGE_BYTES = 16 << 20


@dataclass(frozen=True)
class Remote:
    """A file on a server.

    Attributes:
        url: Its address.
        size: Its size in bytes, if the server tells it.
        version: Text that changes when the file does.
        head: Its first bytes if it is read in place, which are none for a Zarr store; else None.
    """

    url: str
    size: int | None
    version: str
    head: bytes | None = None

    def __str__(self) -> str:
        return shown(self.url)

    @property
    def name(self) -> str:
        """The last part of its address."""
        return str(self).rpartition("/")[2]

    @property
    def fingerprint(self) -> int:
        """A 64-bit number that changes when the file does."""
        text = f"{self} {self.size} {self.version}".encode()
        return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest())

    @contextmanager
    def in_place(self, folder: Path) -> Iterator[Blob]:
        """Open the file on its server. What is fetched of an HDF5 is kept under `folder`."""
        client = Client(self.url)
        if not self.head:
            yield Blob(str(self), b"", opener=partial(zarr_store, client))
            return
        file = CachedFile(client, self.size or 0, folder / f"{self.fingerprint:016x}")
        yield Blob(str(self), self.head, opener=lambda: file)
        if file.failure:
            raise file.failure

    @contextmanager
    def downloaded(self, folder: Path) -> Iterator[Path]:
        """Download the file under `folder`. If the block is cut short, a later call carries on."""
        path = folder / f"{self.fingerprint:016x}" / self.name
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            while not Client(self.url).retried(lambda: self._download(path)):
                pass
        except FileNotFoundError:
            raise UnreadableFileError(f"Cannot read {self}: it has gone from the server.") from None
        yield path
        path.unlink()
        path.parent.rmdir()

    def _download(self, path: Path) -> bool:
        """Download the rest, and say whether the file is whole. Progress resets the tries."""
        have = path.stat().st_size if path.exists() else 0
        if have == self.size:
            path.touch()
            return True
        have *= bool(have and self.size and have < self.size and _takes_ranges(self.url))
        if have:
            self._require_unchanged()  # or parts of two files would be joined
        how: dict[str, Any] = {}
        if self.url.startswith("http"):  # one streamed request, with no look at the file first
            how = {"block_size": 0, "size": self.size}
        if have and how:
            how["headers"] = {"Range": f"bytes={have}-"}
        bar = with_progress(None, self.name, self.size, initial=have, unit="B", unit_scale=True)
        with bar, path.open("ab" if have else "wb") as file:
            try:
                with Client(self.url).files.open(self.url, **how) as source:
                    if not how:
                        source.seek(have)
                    while block := source.read(BLOCK_BYTES):
                        _append(file, block)
                        bar.update(len(block))
                if self.size not in (None, file.tell()):
                    self._require_unchanged()
                    raise OSError(f"{file.tell()} of {self.size} bytes arrived")
            except Exception as error:
                has_gained = have < file.tell() < (self.size or 0)
                if has_gained and not isinstance(error, RaincastError) and _takes_ranges(self.url):
                    return False
                raise
        return True

    def _require_unchanged(self) -> None:
        if (now := look_at(self.url)) is None:
            raise FileNotFoundError(self.url)
        if now.fingerprint != self.fingerprint:
            raise ReplacedError(now)


class ReplacedError(UnreadableFileError):
    """A file has been replaced on its server since it was listed. `now` is the new one."""

    def __init__(self, now: Remote) -> None:
        super().__init__(f"Cannot read {now}: it keeps changing on the server.")
        self.now = now


def _append(file: Any, block: bytes) -> None:
    try:
        file.write(block)
        file.flush()
    except OSError as error:
        raise RaincastError(
            f"Cannot write {file.name}: {error.strerror}. Free some space."
        ) from error


def _takes_ranges(url: str) -> bool:
    """Say whether the server sends parts of a file. Some send all, whatever is asked for."""
    if not url.startswith("http"):
        return True
    with Client(url).files.open(url, block_size=0, size=3, headers={"Range": "bytes=1-1"}) as part:
        return len(part.read(2) + part.read(2)) == 1


def addresses(url: str) -> list[str]:
    """List the files of a folder or a pattern, at any depth. A Zarr store counts as one."""
    client, scheme = Client(url), urlsplit(url).scheme
    names_a_file = "*" not in url and not url.endswith("/")
    if names_a_file and (scheme != "s3" or client.retried(lambda: client.files.isfile(url))):
        return [url]
    if "*" not in url and _zarr_version(url.rstrip("/")):
        return [url.rstrip("/")]
    files, pattern = (client.files, url) if scheme == "s3" else (_Listings(client), _escaped(url))
    matches = {url: {"type": "directory"}}
    if "*" in url:
        matches = client.retried(lambda: files.glob(pattern.rstrip("/"), detail=True))
    found: list[str] = []
    for name, entry in matches.items():  # a folder stands for all that is below it
        is_folder = entry["type"] == "directory"
        found += (
            client.retried(partial(files.find, f"{name.rstrip('/')}/")) if is_folder else [name]
        )
    whole = [name if "://" in name else f"{scheme}://{name}" for name in found if "?" not in name]
    return sorted({re.sub(r"(?<=\.zarr)/.*", "", name) for name in whole if name[-1] != "/"})


def _escaped(url: str) -> str:
    """Spell a pattern as the links of a listing are spelt."""
    return quote(url, safe="/:@*?[]%+,=&")


class _Listings(HTTPFileSystem):
    """Retries each listing, where fsspec's walk would pass over one that fails."""

    cachable = False

    def __init__(self, client: Client) -> None:
        super().__init__(**client.options)
        self.client = client

    async def _ls(self, url: str, detail: bool = True, **options: Any) -> Any:
        # fsspec drops the slash, without which some servers list no folder.
        return await super()._ls(f"{url.rstrip('/')}/", detail, **options)

    async def _ls_real(self, url: str, detail: bool = True, **options: Any) -> Any:
        if url.rstrip("/").endswith(".zarr"):  # one file to raincast, with thousands in it
            entry = {"name": f"{url.rstrip('/')}/zarr.json", "size": None, "type": "file"}
            return [entry] if detail else [entry["name"]]
        return await AsyncRetrying(**self.client.policy())(super()._ls_real, url, detail, **options)


def _zarr_version(url: str) -> str | None:
    """Return a digest of a Zarr store's metadata, which changes when frames are added."""
    client = Client(url)
    for name in ZARR_METADATA:
        if (metadata := client.optional(f"{url}/{name}")) is None:
            continue
        if b"shape" not in metadata:  # not consolidated, so always look again
            metadata += str(time.time()).encode()
        return hashlib.sha256(metadata).hexdigest()
    return None


def look_at(url: str) -> Remote | None:
    """Describe the file at `url`, or return None if the server has none."""
    client, suffix = Client(url), Path(urlsplit(url).path).suffix
    if suffix in ("", ".zarr") and "?" not in url and (version := _zarr_version(url)):
        return Remote(url, None, version, b"")
    try:
        metadata = client.retried(lambda: client.files.info(url))
    except FileNotFoundError:
        return None
    size, head = metadata.get("size"), None
    version = str([metadata.get(key) for key in ("ETag", "Last-Modified", "LastModified")])
    if size and size >= LARGE_BYTES and client.retried(lambda: _takes_ranges(url)):
        head = client.retried(lambda: client.files.cat_file(url, start=0, end=HEAD_BYTES))
    return Remote(url, size, version, head if head and head.startswith(HDF5_MAGIC) else None)
