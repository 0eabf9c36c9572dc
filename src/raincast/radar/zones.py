"""Time zones as files and people write them. A zone is honoured or refused, and never dropped."""

import re
from datetime import timedelta, timezone

from raincast.errors import ConfigError

# Hours east of UTC, for the abbreviations that mean only one thing.
ZONE_HOURS = {"Z": 0, "UTC": 0, "UT": 0, "GMT": 0, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2}
ZONE_HOURS |= {"EET": 2, "EEST": 3, "HKT": 8, "SGT": 8, "BJT": 8, "JST": 9, "KST": 9, "AEST": 10}
# Those that mean several things, or just "local time", which a file's name may hold.
AMBIGUOUS = ("CST", "CDT", "EST", "EDT", "PST", "PDT", "MST", "MDT", "IST", "BST", "LST", "LT")
OFFSET = re.compile(r"(?:UTC|GMT)? *([+-]?) *(\d{1,2})(?::?(\d\d))?", re.IGNORECASE)


def parse_zone(text: str, where: str) -> timezone:
    """Read a zone such as Z, CET, +08:00 or UTC+8, in which + is east.

    Raises:
        ConfigError: The zone is unknown or ambiguous. The message says `where` it was found.
    """
    text = text.strip(" ()")
    if text.upper() in ZONE_HOURS:
        return timezone(timedelta(hours=ZONE_HOURS[text.upper()]))
    offset = OFFSET.fullmatch(re.sub(r"\s*(UTC|GMT)$", "", text))
    if not offset or int(offset[2]) > 14:
        raise ConfigError(
            f"the time zone {text!r} in {where} is unknown or ambiguous. Write it as an offset, "
            "such as +08:00."
        )
    east = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
    return timezone(-east if offset[1] == "-" else east)


def split_zone(text: str) -> tuple[str, str]:
    """Split a date with a time of day from whatever zone follows it, which may be nothing."""
    clock = r"[T ;_]\s*\d{1,2}(?::\d{1,2}){1,2}(?:\.\d*)?|[T _]\d{4}(?:\d\d)?(?!\d)|\d{12,14}"
    found = re.fullmatch(rf"(.*?\d.*?(?:{clock})|\d{{12,14}})(?![\d:])\s*(.*)", text.strip())
    return (found[1], found[2]) if found else (text.strip(), "")


def zone_after(name: str, end: int, *, extended: bool) -> timezone | None:
    """Read the zone that follows a time which ends at position `end` of a file's `name`.

    A minus sign also joins the two ends of a period, so it counts only after an `extended`
    ISO time, which has a T.
    """
    rest, names = name[end:], "|".join([*ZONE_HOURS, *AMBIGUOUS])
    hours = r"(?:0\d|1[0-4])(?::?(?:00|30|45))?(?!\d)"
    signs = "[+-]" if extended else r"\+"
    pattern = rf"[_ .-]?(?:UTC|GMT)[+-]\d{{1,2}}(?::?\d\d)?(?!\d)|{signs}{hours}"
    found = re.match(rf"{pattern}|[_ .-]?(?:{names})(?![A-Za-z])", rest)
    if found is None:
        return None
    return parse_zone(re.sub(r"^[_ .-](?=[A-Z])", "", found[0]), f"the name {name}")
