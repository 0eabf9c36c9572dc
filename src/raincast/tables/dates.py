"""Dates and times as spreadsheets write them."""

import re
import warnings
from collections.abc import Iterable
from datetime import datetime, timedelta, tzinfo
from pathlib import Path

import numpy as np
from dateutil import parser

from raincast.errors import ConfigError, DataError
from raincast.radar.times import to_utc
from raincast.radar.zones import parse_zone

NUMERIC_DATE = re.compile(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})\b(.*)")
SPREADSHEET_EPOCH = datetime(1899, 12, 30)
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


class _Months(parser.parserinfo):
    """English, German and Dutch month names."""

    def month(self, name: str) -> int | None:
        return super().month(FOREIGN_MONTHS.get(name.lower(), name))


def _zone(name: str | None, offset_s: int | None) -> tzinfo | int | None:
    """Resolve a zone for dateutil, which by itself would go by this machine's zone names."""
    return offset_s if offset_s is not None or not name else parse_zone(name, "it")


def infer_day_first(cells: Iterable[str], path: str | Path) -> bool | None:
    """Infer whether days come before months, from dates with dots or with a number above 12."""
    votes = set()
    for match in filter(None, map(NUMERIC_DATE.fullmatch, cells)):
        if int(match[3]) > 12:
            votes.add(False)
        elif int(match[1]) > 12 or match[2] == ".":
            votes.add(True)
    if len(votes) > 1:
        raise DataError(f"{path} mixes day-first and month-first dates. Write them as 2018-05-13.")
    return votes.pop() if votes else None


def parse_cell(
    cell: str, day_first: bool | None, where: str, default_time: timedelta = timedelta()
) -> np.datetime64:
    """Parse one cell to UTC. A date with no time of day gets `default_time`."""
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
                parser.parse(text, _Months(), default=default, tzinfos=_zone)
                for default in (datetime(2000, 1, 1), datetime(2004, 3, 3, 1))
            )
        if first.date() != second.date():
            raise ValueError(text)
    except ConfigError as error:
        raise DataError(f"{where}: {cell!r} is not a date, since {error}") from None
    except (ValueError, OverflowError, Warning):
        raise DataError(f"{where}: {cell!r} is not a date. Write 2018-05-13 15:00.") from None
    time_of_day = default_time if first.hour != second.hour else timedelta(days=midnights)
    return to_utc(first + time_of_day)
