"""Find files, and look through compression and archives by content.

Members are read into memory. Nothing is ever unpacked to disk, so their paths cannot matter.
"""

import bz2
import glob
import gzip
import io
import logging
import lzma
import os
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import IO, Any

import h5py
import hdf5plugin  # noqa: F401  (registers the zstd and Blosc filters)

from raincast.errors import DataError, UnreadableFileError

log = logging.getLogger(__name__)

MAX_UNPACKED_BYTES = 1 << 30
MAX_NESTING = 8
HEAD_BYTES = 512
HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
ZIP_MAGIC = b"PK\x03\x04"
DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}

# An empty file with such a name is a failed download, where another may be a marker.
RADAR_NAME = re.compile(
    r"(\.(nc4?|h5|hdf5?|hd5|gz|bz2|xz|tar|tgz|zip|tiff?|gri?b2?|pgm|gif|png|np[yz])|-bin|\d{8})$",
    re.IGNORECASE,
)

Source = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


@dataclass
class Blob:
    """One file, on disk or inside a container. Its content is read only if a format wants it.

    Attributes:
        name: Its path, for messages.
        head: Its first bytes, by which formats recognise it. Empty for a Zarr store.
        path: Its place on disk, if it is a plain file or a folder.
        stream: Its content, which can be read once.
        position: Its number among the files that take their times from the user's settings.
        opener: For a file that stays on a server, opens it as a file that can seek, or as a Zarr
            store.
    """

    name: str
    head: bytes
    path: Path | None = None
    stream: IO[bytes] | None = None
    position: int = 0
    opener: Callable[[], Any] | None = None

    @cached_property
    def content(self) -> bytes:
        """The whole content."""
        if self.stream is None:
            raise UnreadableFileError("it is a folder.")
        content = io.BytesIO()
        while block := self.stream.read(1 << 22):
            if content.tell() + len(block) > MAX_UNPACKED_BYTES:
                raise _too_large()
            content.write(block)
        return content.getvalue()

    def seekable(self) -> Any:
        """Return a path or a file object that libraries can open."""
        if self.opener:
            return self.opener()
        return self.path or io.BytesIO(self.content)

    @cached_property
    def hdf5(self) -> h5py.File | None:
        """The file as HDF5, or None if it is not."""
        return h5py.File(self.seekable(), "r") if self.head.startswith(HDF5_MAGIC) else None

    def close(self) -> None:
        """Close the HDF5 file, if it was opened."""
        if opened := self.__dict__.get("hdf5"):
            opened.close()


def _too_large() -> UnreadableFileError:
    return UnreadableFileError(
        f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MiB. "
        "If it is real, unpack it yourself: plain files on disk have no limit."
    )


def find_files(source: Source) -> list[Path]:
    """List the files that paths, folders and globs name, each once.

    A Zarr store counts as a file.
    """
    patterns = [source] if isinstance(source, str | os.PathLike) else list(source)
    files: list[Path] = []
    for pattern in (os.path.expanduser(pattern) for pattern in patterns):
        matches = [pattern] if os.path.exists(pattern) else _matches(pattern)
        for match in sorted(matches):
            try:
                files.extend(_walk(Path(match), set()))
            except OSError as error:
                problem = f"Cannot list {match}: {error.strerror}."
                if match == pattern:
                    raise DataError(f"{problem} Check its permissions.") from error
                _warn_once(problem)
        if not matches:
            raise DataError(
                f"{pattern} does not exist and matches no file. Check the path and its permissions."
            )
    return list(dict.fromkeys(files))


def _matches(pattern: str) -> list[str]:
    """Expand a glob. Brackets in the folders that exist are part of their names."""
    folder = next((parent for parent in Path(pattern).parents if os.path.isdir(parent)), Path())
    rest = Path(pattern).relative_to(folder)
    return glob.glob(os.path.join(glob.escape(str(folder)), rest), recursive=True)


def _walk(path: Path, ancestors: set[Path]) -> Iterator[Path]:
    if path.is_file() or is_zarr(path):
        yield path
    elif path.is_symlink() and not path.exists():
        _warn_once(f"{path} is a link to nothing, so its frames are missing.")
    elif path.is_dir() and path.resolve() not in ancestors:
        for child in sorted(path.iterdir()):
            try:
                if not child.name.startswith("."):
                    yield from _walk(child, ancestors | {path.resolve()})
            except OSError as error:
                _warn_once(f"Cannot list {child}: {error.strerror}. It is passed over.")


@cache
def _warn_once(message: str) -> None:
    log.warning(message)


def is_zarr(path: Path) -> bool:
    """Say whether `path` is a Zarr store."""
    return any(os.path.exists(path / name) for name in (".zgroup", "zarr.json"))


def unpack(path: Path | Blob) -> Iterator[Blob | UnreadableFileError]:
    """Yield each file inside `path`, or what is wrong with it.

    Use a blob before taking the next.
    """
    if isinstance(path, Blob):
        yield path
        path.close()
        return
    if path.is_dir():
        yield Blob(str(path), b"", path)
        return
    try:
        with path.open("rb") as stream:
            yield from _unpack(str(path), stream, 0, path)
    except OSError as error:
        yield unreadable(str(path), error)


def unreadable(name: str, error: Exception) -> UnreadableFileError:
    """Turn any `error` from reading `name` into one that names the cause and the remedy."""
    if isinstance(error, UnreadableFileError):
        return UnreadableFileError(f"Cannot read {name}: {error}")
    if isinstance(error, PermissionError | FileNotFoundError):
        return UnreadableFileError(f"Cannot read {name}: {error.strerror}.")
    if isinstance(error, MemoryError):
        return UnreadableFileError(
            f"Cannot read {name}: the memory ran out. The file may well be valid; `raincast "
            "ingest` takes it frame by frame."
        )
    reason = " ".join(str(error).split())[:200] or type(error).__name__
    return UnreadableFileError(
        f"Cannot read {name}: it is truncated or corrupt ({reason}). Get it again or remove it."
    )


class _Rewound(io.RawIOBase):
    """A stream that cannot seek, with the bytes already taken from it put back."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self.head, self.rest = io.BytesIO(head), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        block = self.head.read(len(buffer)) or self.rest.read(len(buffer))
        buffer[: len(block)] = block
        return len(block)


class _WholeTarInfo(tarfile.TarInfo):
    """Raises on a cut or damaged header, which tarfile would take for the end of the archive."""

    @classmethod
    def fromtarfile(cls, archive: tarfile.TarFile) -> Any:
        try:
            return super().fromtarfile(archive)
        except tarfile.HeaderError as error:
            if type(error).__name__ == "EOFHeaderError":
                raise
            raise tarfile.ReadError(str(error)) from error


def _unpack(
    name: str, stream: IO[bytes], depth: int, path: Path | None = None, size: int = 0
) -> Iterator[Blob | UnreadableFileError]:
    try:
        if depth > MAX_NESTING:
            raise UnreadableFileError(f"it is nested past the limit of {MAX_NESTING} layers.")
        head = stream.read(HEAD_BYTES)
        if not head and RADAR_NAME.search(name):
            raise UnreadableFileError("it is empty. Get it again or remove it.")
        blob = Blob(name, head, path, whole := io.BufferedReader(_Rewound(head, stream)))
        decompress = next((d for magic, d in DECOMPRESSORS.items() if head.startswith(magic)), None)
        if decompress:
            yield from _unpack(name, decompress(whole), depth + 1)
        elif head[257:262] == b"ustar":
            yield from _tar_members(name, whole, depth)
        elif size > MAX_UNPACKED_BYTES:
            raise _too_large()
        elif head.startswith(ZIP_MAGIC) and not is_npz(blob):
            with zipfile.ZipFile(blob.seekable()) as archive:
                for entry in archive.infolist():
                    with archive.open(entry) as member:
                        inner = f"{name}/{entry.filename}"
                        yield from _unpack(inner, member, depth + 1, size=entry.file_size)
        else:
            yield blob
            blob.close()
    except Exception as error:  # each decompressor has errors of its own
        yield unreadable(name, error)


def _tar_members(name: str, stream: IO[bytes], depth: int) -> Iterator[Blob | UnreadableFileError]:
    with tarfile.open(fileobj=stream, mode="r|", tarinfo=_WholeTarInfo) as archive:
        for entry in archive:
            if entry.isfile() and (member := archive.extractfile(entry)):
                yield from _unpack(f"{name}/{entry.name}", member, depth + 1, size=entry.size)
    # A compressed stream checks its sum only at its end, behind the archive's padding.
    stream.read(1 << 20)


def is_npz(blob: Blob) -> bool:
    """Say whether `blob` is a zip of NumPy arrays."""
    if not blob.head.startswith(ZIP_MAGIC):
        return False
    with zipfile.ZipFile(blob.seekable()) as archive:
        return all(name.endswith(".npy") for name in archive.namelist())
