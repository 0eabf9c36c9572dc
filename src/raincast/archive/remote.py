"""Files behind a URL. A large HDF5 or a Zarr store is read where it is; others are downloaded."""

import hashlib
import logging
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

from raincast.errors import DataError, RaincastError, require_extra
from raincast.progress import byte_progress
from raincast.radar.containers import HDF5_MAGIC, HEAD_BYTES, Blob

log = logging.getLogger(__name__)

Result = TypeVar("Result")
ZARR_METADATA = ("zarr.json", ".zmetadata", ".zgroup")
TRIES, PAUSE_S, TIMEOUT_S = 5, 0.5, 60
BLOCK_BYTES = 1 << 20
# A smaller HDF5 comes faster in one piece.
LARGE_BYTES = 16 << 20


def is_url(source: object) -> bool:
    return isinstance(source, str) and re.match(r"(https?|s3)://", source) is not None


def shown(url: object) -> str:
    """Without a password or a signed query."""
    if not is_url(url):
        return str(url)
    parts = urlsplit(str(url))
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"


def options_for(url: str) -> dict[str, Any]:
    if url.startswith("s3"):
        require_extra("An s3:// source", "s3", "s3fs")
        own = ("AWS_ACCESS_KEY_ID", "AWS_PROFILE", "AWS_WEB_IDENTITY_TOKEN_FILE", "FSSPEC_S3_ANON")
        known = any(map(os.environ.get, own)) or Path("~/.aws").expanduser().exists()
        return {} if known else {"anon": True}
    import aiohttp

    patience = aiohttp.ClientTimeout(total=None, sock_connect=TIMEOUT_S, sock_read=TIMEOUT_S)
    return {"client_kwargs": {"timeout": patience, "trust_env": True}}


def _filesystem(url: str) -> Any:
    import fsspec

    return fsspec.filesystem(urlsplit(url).scheme, use_listings_cache=False, **options_for(url))


def pause(failures: int) -> None:
    time.sleep(PAUSE_S * (2**failures - 1))


def retried(work: Callable[[], Result], url: str) -> Result:
    """A file that is not there is an answer, and is passed on."""
    for attempt in range(TRIES):
        pause(attempt)
        try:
            return work()
        except RaincastError:
            raise
        except Exception as error:  # each protocol's client has errors of its own
            if isinstance(error, FileNotFoundError) and _is_absent(error.__cause__):
                raise
            reason = error.__cause__ if isinstance(error, FileNotFoundError) else error
    raise unreachable(url, reason)


def _is_absent(cause: BaseException | None) -> bool:
    """Fsspec calls any failed look at an HTTP file "not found"."""
    aiohttp = type(cause).__module__.startswith("aiohttp") or isinstance(cause, TimeoutError)
    return not aiohttp or getattr(cause, "status", None) in (404, 410)


def unreachable(url: str, reason: object) -> DataError:
    reason = re.sub(r"\?[^\s']*", "", str(reason))[:300] or type(reason).__name__
    return DataError(
        f"Could not get {shown(url)} in {TRIES} tries: {reason}. Check the address and the "
        "connection, then run again; what has arrived is kept."
    )


@dataclass(frozen=True)
class Remote:
    """`version` changes when the file does. `head` is set for what is read where it is."""

    url: str
    size: int | None
    version: str
    head: bytes | None = None

    def __str__(self) -> str:
        return shown(self.url)

    @property
    def name(self) -> str:
        return str(self).rpartition("/")[2]

    @property
    def fingerprint(self) -> int:
        text = f"{self} {self.size} {self.version}".encode()
        return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest())

    def blob(self) -> Blob:
        assert self.head is not None
        return Blob(str(self), self.head, opener=self._file if self.head else self._zarr)

    def _file(self) -> Any:
        cache = {"cache_type": "blockcache", "cache_options": {"maxblocks": 64}}
        return _filesystem(self.url).open(self.url, block_size=BLOCK_BYTES, **cache)

    def _zarr(self) -> Any:
        require_extra("a Zarr store", "zarr", "zarr")
        from zarr.storage import FsspecStore

        return FsspecStore.from_url(self.url, options_for(self.url), read_only=True)

    @contextmanager
    def downloaded(self, folder: Path) -> Iterator[Path]:
        """The file stays if the block is cut short, and a later call carries its download on."""
        path = folder / f"{self.fingerprint:016x}" / self.name
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            while not retried(lambda: self._download(path), self.url):
                pass
        except FileNotFoundError:
            raise DataError(f"{self} has gone from the server. Run again.") from None
        yield path
        path.unlink()
        path.parent.rmdir()

    def _download(self, path: Path) -> bool:
        """Whether it is whole. A failure counts as a try only if it has brought nothing."""
        have = path.stat().st_size if path.exists() else 0
        if have == self.size:
            path.touch()
            return True
        files = _filesystem(self.url)
        have *= bool(have and self.size and have < self.size and _takes_ranges(self.url))
        how: dict[str, Any] = {"block_size": 0} if self.url.startswith("http") else {}
        if have and how:
            how["headers"] = {"Range": f"bytes={have}-"}
        show = byte_progress(self.name, self.size)
        with path.open("ab" if have else "wb") as file:
            try:
                with files.open(self.url, **how) as source:
                    if not how:
                        source.seek(have)
                    while block := source.read(BLOCK_BYTES):
                        _append(file, block)
                        show(file.tell())
                if self.size not in (None, file.tell()):
                    raise OSError(f"{file.tell()} of {self.size} bytes arrived")
            except Exception as error:
                kept = not isinstance(error, RaincastError) and have < file.tell() < (
                    self.size or 0
                )
                if kept and _takes_ranges(self.url):
                    return False
                raise
        return True


def _append(file: Any, block: bytes) -> None:
    try:
        file.write(block)
        file.flush()
    except OSError as error:
        raise RaincastError(
            f"Cannot write {file.name}: {error.strerror}. Free some space."
        ) from error


def _takes_ranges(url: str) -> bool:
    """Some servers send the whole file, whatever part is asked for."""
    if not url.startswith("http"):
        return True
    with _filesystem(url).open(url, block_size=0, headers={"Range": "bytes=1-1"}) as source:
        return len(source.read(2) + source.read(2)) == 1


def addresses(url: str) -> list[str]:
    """The files of a folder or a pattern, at any depth; a Zarr store counts as one."""
    files, scheme = _filesystem(url), urlsplit(url).scheme
    if "*" not in url and not url.endswith("/") and (scheme != "s3" or _exists(url)):
        return [url]
    if "*" not in url and _zarr_version(url.rstrip("/")):
        return [url.rstrip("/")]
    found = retried(lambda: files.glob(url) if "*" in url else files.find(url), url)
    whole = [name if "://" in name else f"{scheme}://{name}" for name in found if "?" not in name]
    return sorted({re.sub(r"(?<=\.zarr)/.*", "", name) for name in whole if name[-1] != "/"})


def _exists(url: str) -> bool:
    return retried(lambda: _filesystem(url).isfile(url), url)


def _zarr_version(url: str) -> str | None:
    """Its metadata holds the arrays' shapes, so that changes when frames are added."""
    files, digest = _filesystem(url), hashlib.sha256()
    for name in ZARR_METADATA:
        try:
            digest.update(retried(lambda name=name: files.cat_file(f"{url}/{name}"), url))  # type: ignore[misc]
        except FileNotFoundError:
            continue
        if b"shape" not in files.cat_file(f"{url}/{name}"):  # not consolidated: always look again
            digest.update(str(time.time()).encode())
        return digest.hexdigest()
    return None


def look_at(url: str) -> Remote | None:
    """None if the server has no such file."""
    suffix = Path(urlsplit(url).path).suffix
    if suffix in ("", ".zarr") and "?" not in url and (version := _zarr_version(url)):
        return Remote(url, None, version, b"")
    files = _filesystem(url)
    try:
        facts = retried(lambda: files.info(url), url)
    except FileNotFoundError:
        return None
    size, head = facts.get("size"), None
    version = str([facts.get(key) for key in ("ETag", "Last-Modified", "LastModified")])
    if size and size >= LARGE_BYTES and retried(lambda: _takes_ranges(url), url):
        head = retried(lambda: files.cat_file(url, start=0, end=HEAD_BYTES), url)
    return Remote(url, size, version, head if head and head.startswith(HDF5_MAGIC) else None)
