"""Conversions to the one unit, mm/h as float32."""

import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Field = NDArray[np.float32]
# In mm/h: about the world record for one minute. More is a code or clutter.
MAX_RATE = 2000.0
# Radars see down to about -45 dBZ, and write no echo as -32 or -64. Less is a code for no data.
LOWEST_DBZ = -70.0
# In mm/h. Arithmetic leaves dry cells this far below 0, and no code for no data is so small.
ROUNDING_RATE = 1e-4


class ZR(NamedTuple):
    """The relation Z = a R^b between reflectivity and rain rate in mm/h."""

    a: float
    b: float

    def rate(self, dbz: NDArray[np.floating] | float) -> Field:
        """Convert reflectivity in dBZ to mm/h."""
        linear = 10 ** (np.asarray(unmasked(dbz), dtype=np.float64).clip(max=300) / 10)
        return np.asarray((linear / self.a) ** (1 / self.b), dtype=np.float32)

    def dbz(self, rate: Field) -> Field:
        """Convert mm/h to dBZ. Dry cells come out far below any real echo, but finite."""
        offset = np.float32(10 * np.log10(self.a))
        return offset + np.float32(10 * self.b) * np.log10(np.maximum(rate, np.float32(1e-9)))


MARSHALL_PALMER = ZR(200, 1.6)
DWD_ZR = ZR(256, 1.42)


def in_dbz(threshold: object) -> float | None:
    """Return the number in a threshold that is written as in "35dBZ", or None for any other."""
    found = re.fullmatch(r"(-?\d+\.?\d*) *dbz", str(threshold).strip().lower())
    return float(found[1]) if found else None


def as_rates(thresholds: Any, relation: ZR = MARSHALL_PALMER) -> Any:
    """Convert those of `thresholds` that are in dBZ to mm/h, exactly as data is converted."""
    if not isinstance(thresholds, list | tuple | str):
        return thresholds
    listed = [thresholds] if isinstance(thresholds, str) else thresholds
    return [t if (dbz := in_dbz(t)) is None else float(relation.rate(dbz)) for t in listed]


class Unit(NamedTuple):
    """A unit: `factor` turns a "rate" into mm/h and a "depth" into mm; "dbz" needs a `ZR`."""

    kind: str
    factor: float = 1.0


_MILLIMETRES = {"mm": 1.0, "kgm-2": 1.0, "kg/m2": 1.0, "l/m2": 1.0, "lm-2": 1.0}
_MILLIMETRES |= {"cm": 10.0, "m": 1000.0, "in": 25.4}
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400}
_WORDS = {
    r"millimet(er|re)s?": "mm",
    r"centimet(er|re)s?": "cm",
    r"met(er|re)s?": "m",
    r"inch(es)?": "in",
    r"sec(ond)?s?": "s",
    r"min(ute)?s?": "min",
    r"(hour|hr)s?": "h",
    r"days?": "d",
    "per": "/",
    "⁻": "-",
    "¹": "1",
    "²": "2",
}


def parse_unit(text: str) -> Unit | None:
    """Understand spellings such as mm, 1/100 mm, mm hr-1, kg m-2 s-1, mm 5min-1 and dBZ."""
    text, multiple = text.strip().lower(), 1.0
    if number := re.match(r"(\d*\.?\d+(?:e-?\d+)?)(?:\s*/\s*([1-9]\d*))?", text):
        text, multiple = text[number.end() :], float(number[1]) / int(number[2] or 1)
    for word, short in _WORDS.items():
        text = re.sub(word, short, text)
    compact = re.sub(r"[\s.*^()\[\]_]", "", text)
    if compact == "dbz" and multiple == 1:
        return Unit("dbz")
    depths, periods = "|".join(_MILLIMETRES), "|".join(_SECONDS)
    match = re.fullmatch(rf"({depths})(?:/(\d*)({periods})|(\d*)({periods})-1)?", compact)
    if match is None or not multiple:
        return None
    depth, count = multiple * _MILLIMETRES[match[1]], int(match[2] or match[4] or 1)
    if not (period := match[3] or match[5]):
        return Unit("depth", depth)
    return Unit("rate", depth * 3600 / (count * _SECONDS[period])) if count else None


def unmasked(values: Any) -> Any:
    """Turn a masked array into a plain one with NaN, and leave anything else as it is."""
    if not np.ma.isMaskedArray(values):
        return values
    return np.ma.filled(values.astype(np.result_type(values, np.float32)), np.nan)


def possible(rate: Field) -> Field:
    """Set values that cannot be rain to NaN. The result is a copy only if there are any."""
    if not rate.size or not (
        np.fmin.reduce(rate, None) < 0 or np.fmax.reduce(rate, None) > MAX_RATE
    ):
        return rate
    impossible = (rate < -ROUNDING_RATE) | (rate > MAX_RATE)
    return np.where(impossible, np.float32("nan"), np.maximum(rate, 0))


def scale_to_rate(values: NDArray[np.number], factor: float) -> Field:
    """Multiply by `factor`. Negative and infinite values are no data.

    0.35 mm stored as float32 is not quite 0.35, and twelve times it would miss a threshold of
    4.2 mm/h. Products within float32's error of a short decimal become that decimal.
    """
    values = unmasked(values)
    with np.errstate(over="ignore"):
        rate = values.astype(np.float32, order="C")
    wet = (rate > 0) & (rate < np.inf)
    if factor != 1:
        exact = values[wet].astype(np.float64) * factor
        short = exact.round(3)
        rate[wet] = np.where(np.abs(short - exact) <= 2e-7 * exact, short, exact).clip(max=1e38)
    rate[(rate < -ROUNDING_RATE / factor) | np.isinf(rate)] = np.nan
    return np.maximum(rate, 0, out=rate)
