"""Conversions to the one unit, mm/h as float32."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Field = NDArray[np.float32]


class ZR(NamedTuple):
    """The relation Z = a R^b between reflectivity and rain rate in mm/h."""

    a: float
    b: float

    def rate(self, dbz: NDArray[np.floating] | float) -> Field:
        linear = 10 ** (np.asarray(dbz, dtype=np.float64) / 10)
        return np.asarray((linear / self.a) ** (1 / self.b), dtype=np.float32)

    def dbz(self, rate: Field) -> Field:
        """Dry cells come out far below any real echo, not as minus infinity."""
        offset = np.float32(10 * np.log10(self.a))
        return offset + np.float32(10 * self.b) * np.log10(np.maximum(rate, np.float32(1e-9)))


MARSHALL_PALMER = ZR(200, 1.6)
DWD_ZR = ZR(256, 1.42)


class Unit(NamedTuple):
    """`factor` turns a "rate" into mm/h and a "depth" into mm; "dbz" needs a `ZR`."""

    kind: str
    factor: float = 1.0


_MILLIMETRES = {"mm": 1.0, "kgm-2": 1.0, "kg/m2": 1.0, "cm": 10.0, "m": 1000.0, "in": 25.4}
_SECONDS = {"s": 1, "sec": 1, "min": 60, "h": 3600, "hr": 3600, "hour": 3600, "d": 86400}
_SECONDS["day"] = _SECONDS["d"]


def parse_unit(text: str) -> Unit | None:
    """Understand spellings such as mm, mm/h, mm hr-1, kg m-2 s-1, mm/5min and dBZ."""
    compact = re.sub(r"[\s.*^()_]", "", text.lower().replace("per", "/"))
    if compact == "dbz":
        return Unit("dbz")
    depths, periods = "|".join(_MILLIMETRES), "|".join(_SECONDS)
    match = re.fullmatch(rf"({depths})(?:/(\d*)({periods})|({periods})-1)?", compact)
    if match is None:
        return None
    depth, count, period = match[1], int(match[2] or 1), match[3] or match[4]
    if period is None:
        return Unit("depth", _MILLIMETRES[depth])
    return Unit("rate", _MILLIMETRES[depth] * 3600 / (count * _SECONDS[period])) if count else None


def scale_to_rate(values: NDArray[np.number], factor: float) -> Field:
    """Multiply by `factor`. Negative and infinite values are no data.

    0.35 mm stored as float32 is not quite 0.35, and twelve times it would miss a threshold of
    4.2 mm/h. Products within float32's error of a short decimal become that decimal.
    """
    rate = values.astype(np.float32, order="C")
    wet = rate > 0
    if factor != 1:
        exact = values[wet].astype(np.float64) * factor
        short = exact.round(3)
        rate[wet] = np.where(np.abs(short - exact) <= 2e-7 * exact, short, exact)
    rate[(rate < 0) | np.isinf(rate)] = np.nan
    return rate
