"""Where raincast keeps files, and how it writes them so that a kill never leaves half of one."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from platformdirs import user_cache_path
from tenacity import retry, retry_if_exception_type, stop_after_attempt, wait_exponential

from raincast.errors import ConfigError, RaincastError

PARTIAL_SUFFIX = ".partial"
INDEX_NAME = "raincast-index.npz"
CONF = Path(__file__).parents[1] / "conf"

_protected: ContextVar[frozenset[object]] = ContextVar("protected", default=frozenset())


def cache_folder() -> Path:
    """Return the user's cache folder, or the one that RAINCAST_CACHE names."""
    folder = Path(os.environ.get("RAINCAST_CACHE") or user_cache_path("raincast")).expanduser()
    with writing(f"the cache {folder}, which RAINCAST_CACHE can move"):
        folder.mkdir(parents=True, exist_ok=True)
    return folder


@contextmanager
def protecting(files: Iterable[Path]) -> Iterator[None]:
    """Refuse, inside the block, to write over any of the `files`, by whatever name."""
    token = _protected.set(_protected.get() | set(filter(None, map(_identity, files))))
    try:
        yield
    finally:
        _protected.reset(token)


def require_unprotected(path: Path) -> None:
    """Refuse `path` as an output if it is, or lies in, something that is being protected."""
    if not _protected.get().isdisjoint(map(_identity, (path, *path.absolute().parents))):
        raise ConfigError(
            f"This command reads {path}, and would write over it. Choose another output or run_dir."
        )


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


@contextmanager
def writing(path: str | Path) -> Iterator[None]:
    """Turn the operating system's refusal to write `path` into a message for the user."""
    try:
        yield
    except OSError as error:
        raise RaincastError(
            f"Cannot write {path}: {error.strerror or error}. "
            "Check the path, its permissions and the free space, then run again."
        ) from error


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a hidden path to write to, which replaces `path` once the block has succeeded."""
    path = Path(path).expanduser()
    require_unprotected(path)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            with partial.open("r+b") as written:
                os.fsync(written.fileno())
            _replace(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()


@retry(
    retry=retry_if_exception_type(PermissionError),
    wait=wait_exponential(0.02),
    stop=stop_after_attempt(8),
    reraise=True,
)
def _replace(partial: Path, path: Path) -> None:
    """Replace `path`. Windows refuses that for as long as any program has the file open."""
    partial.replace(path)


def write_atomically(path: str | Path, content: str | bytes | memoryview) -> None:
    """Write `content` so that `path` holds either all of it or what it held before."""
    with atomic_path(path) as partial:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)


def is_store(path: object) -> bool:
    """Say whether `path` is the folder of a frame store."""
    return isinstance(path, str | os.PathLike) and (Path(path).expanduser() / INDEX_NAME).is_file()


def model_names() -> list[str]:
    """List the model configs, without importing torch."""
    return sorted(path.stem for path in (CONF / "model").glob("*.yaml"))
