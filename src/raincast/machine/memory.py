"""Refuse work that cannot fit, before the system kills it."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from raincast.errors import DataError, RaincastError

OUT_OF_MEMORY = re.compile(
    "can't allocate memory|out of memory|(?:Insufficient|not enough) memory|bad_alloc"
)


def available_bytes() -> float:
    """Return the least memory that the machine, the container and the process's limit leave."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path, pattern, unit in (
        ("/proc/meminfo", r"MemAvailable: *(\d+)", 1024),
        ("/proc/self/limits", r"Max address space *(\d+)", 1),
        ("/sys/fs/cgroup/memory.max", r"(\d+)", 1),
    ):
        with suppress(OSError):
            limits += [int(found) * unit for found in re.findall(pattern, Path(path).read_text())]
    return min(limits)


def require_memory(what: str, size: float, remedy: str, available: float | None = None) -> None:
    """Refuse `what` if its `size` in bytes exceeds the `available` memory."""
    available = available_bytes() if available is None else available
    if size > available:
        raise DataError(
            f"{what} would take {size / 1e9:.3g} GB of memory, and there is room for "
            f"{available / 1e9:.3g} GB. {remedy}"
        )


@contextmanager
def within_memory(remedy: str) -> Iterator[None]:
    """Turn the ways in which NumPy, OpenCV and torch run out of memory into one message."""
    try:
        yield
    except Exception as error:
        if not isinstance(error, MemoryError) and not OUT_OF_MEMORY.search(str(error)):
            raise
        if isinstance(error, RaincastError):
            raise
        where = "The GPU's" if "CUDA" in str(error) else "The"
        raise DataError(f"{where} memory has run out. {remedy}") from error
