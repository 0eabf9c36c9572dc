"""Where raincast keeps files, and how it writes them so that a kill never leaves half of one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from platformdirs import user_cache_path

from raincast.errors import RaincastError

PARTIAL_SUFFIX = ".partial"
CONF = Path(__file__).parents[1] / "conf"


def cache_folder() -> Path:
    """Return the user's cache folder, or the one that RAINCAST_CACHE names."""
    folder = Path(os.environ.get("RAINCAST_CACHE") or user_cache_path("raincast")).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    return folder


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
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            with partial.open("r+b") as written:
                os.fsync(written.fileno())
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def write_atomically(path: str | Path, content: str | bytes | memoryview) -> None:
    """Write `content` so that `path` holds either all of it or what it held before."""
    with atomic_path(path) as partial:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)


def model_names() -> list[str]:
    """List the model configs, without importing torch."""
    return sorted(path.stem for path in (CONF / "model").glob("*.yaml"))
