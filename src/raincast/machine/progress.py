"""Progress bars. They go to standard error, which leaves standard output to results."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

REPORT_S = 10  # how often a log file gets a line


def with_progress(items: Iterable[Any] | None, label: str, total: int | None, **style: Any) -> Any:
    """Return a tqdm bar over `items`. Work that ends at once shows none."""
    pause_s = 0.5 if sys.stderr.isatty() else REPORT_S
    return tqdm(items, label, total, leave=False, mininterval=pause_s, delay=pause_s, **style)
