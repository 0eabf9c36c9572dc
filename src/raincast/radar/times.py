"""Times are `datetime64[s]` in UTC and mark the end of an interval."""

import re
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from raincast.errors import ConfigError

Times = NDArray[np.datetime64]


def parse_time(value: object, key: str) -> np.datetime64:
    """Read an ISO 8601 time or YYYYMMDDHHMM; without an offset it is UTC."""
    text = str(value).strip()
    if re.fullmatch(r"\d{12}(\d\d)?", text):
        text = f"{text[:8]}T{text[8:]}"
    try:
        return to_utc(datetime.fromisoformat(text))
    except ValueError:
        raise ConfigError(f"{key}={value} is not a time. Write it as 2018-05-13T15:00.") from None


def to_utc(moment: datetime) -> np.datetime64:
    if moment.tzinfo is not None:
        moment = moment.astimezone(UTC).replace(tzinfo=None)
    return np.datetime64(moment, "s")


def show_time(time: np.datetime64) -> str:
    return str(np.datetime_as_string(time, unit="m")).replace("T", " ")


def whole_seconds(times: Times) -> Times:
    """Round, since times stored as fractions of hours or days are off by microseconds."""
    return (times.astype("datetime64[ms]") + np.timedelta64(500, "ms")).astype("datetime64[s]")


def seconds(duration: np.timedelta64) -> int:
    return int(duration / np.timedelta64(1, "s"))


def time_step(times: Times, interval_s: int | None = None) -> int | None:
    """The step in seconds of sorted `times`, whose frames each cover `interval_s` if known."""
    spacings, counts = np.unique(np.diff(times), return_counts=True)
    if not len(spacings):
        return interval_s
    usual = seconds(spacings[counts.argmax()])
    # Five-minute sums ten minutes apart have gaps; they are not a ten-minute product.
    return min(usual, interval_s or usual)
