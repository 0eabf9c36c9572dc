"""Progress bars. They go to standard error, which leaves standard output to results."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from rich.console import Console
from rich.progress import track

REPORT_S = 10
Item = TypeVar("Item")


def with_progress(items: Iterable[Item], description: str, total: int) -> Iterator[Item]:
    """Yield `items`, with a progress bar on a terminal, and else a line every few seconds."""
    console, due = Console(stderr=True), time.monotonic() + REPORT_S
    shown = track(items, description, total, console=console, disable=not console.is_terminal)
    for done, item in enumerate(shown):
        if not console.is_terminal and time.monotonic() >= due:
            print(f"{description}: {done} of {total}", file=sys.stderr, flush=True)
            due = time.monotonic() + REPORT_S
        yield item


def byte_progress(name: str, total: int | None) -> Callable[[int], None]:
    """Return a function that prints a download's progress as a line every few seconds.

    A bar would not do, since several workers download at once, often into a log file.
    """
    due = time.monotonic() + REPORT_S

    def show(done: int) -> None:
        nonlocal due
        if time.monotonic() >= due:
            whole, due = f" of {total / 1e6:,.0f}" if total else "", time.monotonic() + REPORT_S
            print(f"{name}: {done / 1e6:,.0f}{whole} MB", file=sys.stderr, flush=True)

    return show
