"""Named periods, from the config or from a CSV as a spreadsheet saves it."""

import io
import re
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import numpy as np

from raincast.errors import DataError
from raincast.tables.dates import infer_day_first, parse_cell
from raincast.tables.spreadsheets import read_text, table_rows

DAY = re.compile(r"^\s*(\d{4})-?(\d\d)-?(\d\d)(?:[\s,;][-\d\s,;.e+]*)?$")
COLUMNS = ("name", "start", "end")
END_OF_DAY = timedelta(days=1, seconds=-1)


@dataclass(frozen=True)
class Event:
    """A named period, which includes both its ends."""

    name: str
    start: np.datetime64
    end: np.datetime64


def read_events(
    path: str | Path, *, day_first: bool | None = None, encoding: str | None = None
) -> list[Event]:
    """Read the columns name, start and end. Times are UTC unless they carry an offset.

    An end without a time of day means the end of that day. A file with a date at the start of
    each line, and no header, lists whole days.
    """
    text = read_text(path, encoding)
    lines = [(number, line) for number, line in enumerate(text.splitlines(), 1) if line.strip()]
    if lines and all(DAY.match(line) for _, line in lines):  # a list of days, as HKO-7 has
        days = [(number, "-".join(DAY.findall(line)[0])) for number, line in lines]
        rows = [(number, [day] * 3) for number, day in days]
    else:
        rows = list(table_rows(io.StringIO(text, None), COLUMNS, path))
    if day_first is None:
        day_first = infer_day_first([cell for _, row in rows for cell in row[1:]], path)
    events: dict[str, Event] = {}
    for line, (name, start, end) in rows:
        where = f"{path}, line {line}"
        event = Event(
            name or f"line {line}",
            parse_cell(start, day_first, where),
            parse_cell(end, day_first, where, END_OF_DAY),
        )
        if event.end < event.start:
            raise DataError(f"{where}: the end {end!r} is before the start {start!r}.")
        if events.setdefault(event.name, event) != event:
            raise DataError(f"{where}: the name {name!r} is taken. Give each event its own.")
    if not events:
        raise DataError(f"{path} lists no events below its header.")
    return list(events.values())
