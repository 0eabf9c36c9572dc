"""Refuse work that cannot fit before the system kills it, and reuse freed memory."""

import ctypes
import os
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from raincast.errors import DataError, RaincastError

OUT_OF_MEMORY = re.compile(
    "can't allocate memory|out of memory|(?:Insufficient|not enough) memory|bad_alloc"
)
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # glibc's numbers for these settings of `mallopt`
KEPT_BYTES = 256 * 2**20  # about what a nowcast of 900 x 900 cells allocates and frees
LARGEST_KEPT_BLOCK_BYTES = 32 * 2**20  # the most that glibc chooses by itself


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


@cache
def keep_freed_memory() -> None:
    """Let glibc keep `KEPT_BYTES` of freed memory for reuse, unless the user has tuned it.

    By itself it keeps a quarter of that, and the page faults that bring the rest back can take a
    sixth of a network's time on a CPU.
    """
    is_tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not is_tuned:
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_MMAP_THRESHOLD, LARGEST_KEPT_BLOCK_BYTES)
        mallopt(M_TRIM_THRESHOLD, KEPT_BYTES)


def return_freed_memory() -> None:
    """Give the system the freed memory that glibc holds, including gaps between blocks in use."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
