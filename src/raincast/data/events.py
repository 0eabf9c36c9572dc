"""Named periods, from the config or from a CSV as a spreadsheet saves it."""

import csv
import io
import logging
import re
import unicodedata
import warnings
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from dateutil import parser

from raincast.errors import DataError
from raincast.products.spreadsheets import SEPARATORS, encoding_of
from raincast.radar.times import to_utc

log = logging.getLogger(__name__)

COLUMNS = ("name", "start", "end")
NUMERIC_DATE = re.compile(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})\b(.*)")
SPREADSHEET_EPOCH = datetime(1899, 12, 30)
ZONES = {"CET": 3600, "MEZ": 3600, "CEST": 7200, "MESZ": 7200}
FOREIGN_MONTHS = {
    foreign: english
    for english, names in {
        "jan": "januar januari",
        "feb": "februar februari",
        "mar": "mär mrz märz mrt maart",
        "may": "mai mei",
        "jun": "juni",
        "jul": "juli",
        "aug": "augustus",
        "oct": "okt oktober",
        "dec": "dez dezember",
    }.items()
    for foreign in names.split()
}
END_OF_DAY = timedelta(days=1, seconds=-1)


@dataclass(frozen=True)
class Event:
    """Both ends belong to the event."""

    name: str
    start: np.datetime64
    end: np.datetime64


class _Months(parser.parserinfo):
    """English, German and Dutch month names."""

    def month(self, name: str) -> int | None:
        return super().month(FOREIGN_MONTHS.get(name.lower(), name))


def read_events(path: str | Path, *, day_first: bool | None = None) -> list[Event]:
    """Read the columns name, start and end. Times are UTC unless they carry an offset.

    An end without a time of day means the end of that day.
    """
    rows = _rows(Path(path).expanduser())
    if day_first is None:
        day_first = _infer_day_first([cell for _, row in rows for cell in row[1:]], path)
    events: dict[str, Event] = {}
    for line, (name, start, end) in rows:
        where = f"{path}, line {line}"
        event = Event(
            name or f"line {line}",
            _time(start, day_first, where, timedelta()),
            _time(end, day_first, where, END_OF_DAY),
        )
        if event.end < event.start:
            raise DataError(f"{where}: the end {end!r} is before the start {start!r}.")
        if events.setdefault(event.name, event) != event:
            raise DataError(f"{where}: the name {name!r} is taken. Give each event its own.")
    if not events:
        raise DataError(f"{path} lists no events below its header.")
    return list(events.values())


def _decode(path: Path) -> str:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read the events in {path}: {error.strerror}.") from error
    try:
        return content.decode(encoding_of(content))
    except UnicodeDecodeError:
        log.warning(
            "%s is not UTF-8; read as Windows-1252. If names look wrong, save as UTF-8.", path
        )
    # Byte by byte, so that one pasted character does not garble the rest of a UTF-8 file.
    text = content.decode("utf-8-sig", "surrogateescape")
    stray = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    return text.translate(stray)


def _clean(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", cell).strip("\ufeff\u200b\x1a").split())


def _rows(path: Path) -> list[tuple[int, list[str]]]:
    """The numbered rows below the header, under whichever separator reveals a header."""
    text = _decode(path).replace("\0", "")
    for separator in SEPARATORS:
        reader = csv.reader(io.StringIO(text, None), delimiter=separator, skipinitialspace=True)
        try:
            table = [(reader.line_num, [_clean(cell) for cell in row]) for row in reader]
        except csv.Error:
            continue
        for position, (_, header) in enumerate(table):
            labels = [re.sub(r"[\s_(\[]+utc[)\]]?$", "", cell.casefold()) for cell in header]
            if set(COLUMNS) <= set(labels):
                places = [labels.index(column) for column in COLUMNS]
                return [
                    (line, [(row + [""] * len(labels))[place] for place in places])
                    for line, row in table[position + 1 :]
                    if any(row) and row != header and not (row[0][:1] == "#" and not any(row[1:]))
                ]
    raise DataError(f"{path} has no header with the columns name, start and end. Save it as CSV.")


def _infer_day_first(cells: list[str], path: str | Path) -> bool | None:
    """Dates with dots, or with a number above 12, settle the order for the whole file."""
    votes = set()
    for match in filter(None, map(NUMERIC_DATE.fullmatch, cells)):
        if int(match[3]) > 12:
            votes.add(False)
        elif int(match[1]) > 12 or match[2] == ".":
            votes.add(True)
    if len(votes) > 1:
        raise DataError(f"{path} mixes day-first and month-first dates. Write them as 2018-05-13.")
    return votes.pop() if votes else None


def _time(cell: str, day_first: bool | None, where: str, default_time: timedelta) -> np.datetime64:
    text = cell.lstrip("'")
    if re.fullmatch(r"\d{5}([.,]\d+)?", text):
        days = float(text.replace(",", "."))
        time_of_day = default_time if text.isdigit() else timedelta()
        return to_utc(SPREADSHEET_EPOCH + timedelta(minutes=round(days * 1440)) + time_of_day)
    if match := NUMERIC_DATE.fullmatch(text):
        if day_first is None and int(match[1]) != int(match[3]):
            raise DataError(
                f"{where}: in {cell!r} day and month could be either way round. "
                "Set data.split.day_first=true or false, or write dates as 2018-05-13."
            )
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        year = match[4] if len(match[4]) == 4 else datetime.strptime(match[4], "%y").year
        text = f"{year}-{month}-{day} {match[5]}"
    # dateutil reads UTC+2 the POSIX way, as two hours west.
    text = re.sub(r"(UTC|GMT) ?(?=[+-])", "", text)
    text, midnights = re.subn(r"(?<=[ T])24:00", "00:00", text)
    try:
        with warnings.catch_warnings(action="error"):
            # Two different defaults show which parts the text really has.
            first, second = (
                parser.parse(text, _Months(), default=default, tzinfos=ZONES)
                for default in (datetime(2000, 1, 1), datetime(2004, 3, 3, 1))
            )
        if first.date() != second.date():
            raise ValueError(text)
    except (ValueError, OverflowError, Warning):
        raise DataError(f"{where}: {cell!r} is not a date. Write 2018-05-13 15:00.") from None
    time_of_day = default_time if first.hour != second.hour else timedelta(days=midnights)
    return to_utc(first + time_of_day)
