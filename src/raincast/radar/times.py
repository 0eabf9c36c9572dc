"""Parse times, and find the time step. Times are `datetime64[s]` in UTC, at an interval's end."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raincast.errors import ConfigError
from raincast.radar.zones import parse_zone, split_zone, zone_after

Times = NDArray[np.datetime64]
JITTER_S = 15  # a stamp that is off by so many seconds always belongs to its step
# So many equal spacings in a row are another step, and not gaps; at either end, half as many.
LASTING = 6
CLOCK_SLACK_S = 600  # a frame may be stamped with the end of an interval that is still running


def parse_time(value: object, key: str) -> np.datetime64:
    """Read an ISO 8601 time or YYYYMMDDHHMM; without an offset it is UTC."""
    text, zone = split_zone(str(value))
    if re.fullmatch(r"\d{12}(\d\d)?", text):
        text = f"{text[:8]}T{text[8:]}"
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ConfigError(f"{key}={value} is not a time. Write it as 2018-05-13T15:00.") from None
    return to_utc(moment.replace(tzinfo=parse_zone(zone, f"{key}={value}")) if zone else moment)


def to_utc(moment: datetime) -> np.datetime64:
    """Convert `moment` to UTC. One without a zone is taken to be in UTC already."""
    if moment.tzinfo is not None:
        moment = moment.astimezone(UTC).replace(tzinfo=None)
    return np.datetime64(moment, "s")


def show_time(time: np.datetime64) -> str:
    """Format a time for a message, as in 2018-05-13 15:00."""
    return str(np.datetime_as_string(time, unit="s")).replace("T", " ").removesuffix(":00")


def whole_seconds(times: Times) -> Times:
    """Round, since times stored as fractions of hours or days are off by microseconds."""
    return (times.astype("datetime64[ms]") + np.timedelta64(500, "ms")).astype("datetime64[s]")


def seconds(duration: np.timedelta64) -> int:
    """Return a `duration` in whole seconds."""
    return int(duration / np.timedelta64(1, "s"))


def time_step(
    times: Times, interval_s: int | None = None, usual_s: int | None = None
) -> int | None:
    """Return the step in seconds of sorted `times`, whose frames each cover `interval_s` if known.

    `usual_s` is the step that the product is thought to have. It counts unless the times speak
    against it.
    """
    spacings, counts = np.unique(np.diff(times), return_counts=True)
    if not len(spacings):
        return interval_s or usual_s
    commonest = seconds(spacings[counts.argmax()])
    if usual_s and len(times) < 2 * LASTING and usual_s in map(seconds, spacings):
        commonest = usual_s
    # Five-minute sums ten minutes apart have gaps; they are not a ten-minute product.
    return min(commonest, interval_s or commonest)


def whole_period(period_s: float) -> int:
    """Round a period that is a few seconds off a whole or half minute."""
    for unit in (60, 30):
        nearest = unit * round(period_s / unit)
        if abs(period_s - nearest) <= min(JITTER_S if unit == 60 else 5, period_s / 15):
            return nearest
    return round(period_s)


def on_their_steps(times: Times) -> Times:
    """Move stamps that are a few seconds off onto the steps that the others keep."""
    stamps = times.astype("datetime64[s]").astype(np.int64)
    if not (stamps % 30).any():
        return times
    spacings = np.diff(np.unique(stamps))
    apart = spacings[spacings > 3 * JITTER_S]
    if 2 * len(apart) < len(spacings):  # a product of under a minute
        return times
    odd = len(spacings) and spacings.min() % 30 and not (spacings % spacings.min()).any()
    if odd and (len(spacings) > 1 or whole_period(spacings[0]) % 30):
        return times  # an even step that is no round number
    step = 60
    if len(apart):
        typical = np.median(apart[apart < 1.5 * apart.min()])
        step = 150 if abs(typical - 150) < 10 else whole_period(typical)
        step = step if step % 30 == 0 else 60 * round(typical / 60)
    phase = int(stamps[0] + np.median(_offsets(stamps - stamps[0], step)))
    for unit in (60, 30)[: 1 + (step % 60 > 0)]:
        phase -= _offsets(phase, unit) * (abs(_offsets(phase, unit)) <= JITTER_S)
    off_step, off_minute = _offsets(stamps - phase, step), _offsets(stamps, 60)
    near = [abs(off_step) <= np.clip(step // 10, JITTER_S, 30), abs(off_minute) <= JITTER_S]
    return (stamps - np.select(near, [off_step, off_minute])).astype("datetime64[s]")


def _offsets(values: Any, period: int) -> Any:
    return (values + period // 2) % period - period // 2


def lasting_steps(times: Times) -> NDArray[np.int64]:
    """Return the step in seconds that holds at each of several sorted `times`, ignoring gaps."""
    spacings = np.diff(times).astype("timedelta64[s]").astype(np.int64)
    starts = np.flatnonzero(np.diff(spacings, prepend=-1))
    lengths, steps = np.diff(starts, append=len(spacings)), spacings[starts]
    needed = np.full(len(starts), LASTING)
    needed[[0, -1]] = LASTING // 2
    lasting = np.flatnonzero((lengths >= needed) | (steps == time_step(times)))
    # The first frame, and one after a gap, belong to the run that follows.
    following = lasting[lasting.searchsorted(np.arange(len(starts))).clip(max=len(lasting) - 1)]
    steps_after = np.repeat(np.minimum(steps, steps[following]), lengths)
    return np.r_[steps_after[0], steps_after]


def time_in_name(name: str) -> tuple[np.datetime64, int | None] | None:
    """Find the time in a file's `name`, with the period if it names a start as well."""
    name = re.split(r"[/\\]", name)[-1]
    parts = r"((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)[-_.T ]?(\d\d)[-_.:h]?(\d\d)(?:[-_.:]?(\d\d))?"
    short = r"(?<!\d)" + r"(\d\d)" * 5
    spellings = [
        (rf"(?<=^RAD){short}(\d\d)(?!\d)", "20"),  # HKO-7
        (rf"(?<!\d){parts}(?!\d)", ""),
        (rf"{short}(\d\d)(?!\d)", "20"),
    ]
    for pattern, century in spellings:
        found = []
        matches = list(re.finditer(pattern, name))
        zones = [zone_after(name, m.end(), extended="T" in m[0]) for m in matches]
        for match, zone in zip(matches, zones, strict=True):
            year, *rest = match.groups()
            with suppress(ValueError):
                numbers: Any = [int(part or 0) for part in (century + year, *rest)]
                # A period names its zone once, at its end.
                found.append(to_utc(datetime(*numbers).replace(tzinfo=zone or zones[-1])))
        if len(found) == 1 or (len(found) == 2 and found[0] < found[1]):
            return found[-1], seconds(found[-1] - found[0]) or None
    return None


def time_in_text(text: object) -> np.datetime64 | None:
    """Read an attribute's date and time, in ISO 8601 or as digits. Return None if it is neither."""
    plain, zone = split_zone(str(text))
    if sum(map(str.isdigit, plain)) < 12:
        return None
    try:
        time = parse_time(plain, "")
    except ConfigError:
        if not (named := time_in_name(plain.replace("/", "-"))):
            return None
        time = named[0]
    if not zone or not (re.match(r"[-+(\d]", zone) or zone.split()[0].isupper() or "/" in zone):
        return time  # other words after a time are a remark
    local = datetime.fromisoformat(str(time))
    return to_utc(local.replace(tzinfo=parse_zone(zone, repr(text))))


def future_warning(time: np.datetime64) -> str | None:
    """Return a warning if an observation's `time` has not come yet."""
    if seconds(time - to_utc(datetime.now(UTC))) <= CLOCK_SLACK_S:
        return None
    return (
        f"The latest frame is of {show_time(time)} UTC, which is in the future. Its time is "
        "probably in a local zone that the data does not state, or this machine's clock is wrong."
    )


def utc_times(axis: Any) -> Times | None:
    """Return a coordinate's times in UTC, whether or not they have a zone; None if it has none."""
    if axis.dtype.kind not in "MO" or not axis.size:
        return None
    values = np.ravel(axis.values)
    if values.dtype.kind == "O":
        if not all(hasattr(value, "isoformat") and hasattr(value, "hour") for value in values):
            return None
        values = np.array([parse_time(value.isoformat(), str(axis.name)) for value in values])
    return whole_seconds(values).reshape(axis.shape)
