"""The units in which benchmarks store and score their frames, and their exact link to mm/h.

Models always work in mm/h. A benchmark's values are converted on reading, and back for scoring.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from raincast.errors import require_choice
from raincast.radar.units import MARSHALL_PALMER, ZR, Field

HKO_ZR = ZR(58.53, 1.56)
# Above this rate in mm/h, Shanghai's reflectivity is compressed, so that 90 dBZ is still possible.
KNEE = 100.0
RATE_AT_0_DBZ = float(MARSHALL_PALMER.rate(0))
# SEVIR's own codes grow with the log of the liquid at this scale. The factor makes the thresholds
# 16 to 219 stand for 0.2 to 100 mm/h, which is the range that models are made for.
VIL_SCALE, VIL_FACTOR = 38.9, 0.35
DECIMALS = 3  # so that a value that has been converted there and back equals itself


class ScoreUnit(NamedTuple):
    """A unit other than mm/h.

    Attributes:
        label: Its name in tables and figures.
        quantity: What it measures.
        levels: The nine levels of its maps' colour scale.
        forward: Converts its values to mm/h.
        backward: Converts mm/h to its values.
    """

    label: str
    quantity: str
    levels: tuple[float, ...]
    forward: Callable[[Any], Any]
    backward: Callable[[Any], Any]

    def to_rate(self, values: Any) -> Field:
        """Convert `values` in this unit to what a model takes."""
        return np.asarray(self.forward(np.asarray(values, float)), np.float32)

    def of_rate(self, rate: Any) -> Field:
        """Convert what a model gives to this unit."""
        values = self.backward(np.asarray(rate, float).clip(min=0))
        return np.asarray(values.round(DECIMALS), np.float32)


def _dbz(rate: Any, relation: ZR, lowest: float) -> Any:
    with np.errstate(divide="ignore"):
        return np.maximum(10 * np.log10(relation.a * rate**relation.b), lowest)


def _rate(dbz: Any, relation: ZR) -> Any:
    return (10 ** (dbz / 10) / relation.a) ** (1 / relation.b)


def _shanghai_rate(dbz: Any) -> Any:
    rate = np.where(dbz <= 0, 0, _rate(dbz, MARSHALL_PALMER) - RATE_AT_0_DBZ)
    return np.minimum(rate, KNEE) + KNEE * np.log(np.maximum(rate, KNEE) / KNEE)


def _shanghai_dbz(rate: Any) -> Any:
    rate = np.minimum(rate, KNEE) * np.exp(np.maximum(rate, KNEE) / KNEE - 1)
    return _dbz(rate + RATE_AT_0_DBZ, MARSHALL_PALMER, 0).clip(max=90)


def reflectivity(relation: ZR = MARSHALL_PALMER) -> ScoreUnit:
    """Return dBZ by a Z-R `relation`. Anything below 0 dBZ counts as 0."""
    return ScoreUnit(
        "dBZ",
        "reflectivity",
        (10, 20, 25, 30, 35, 40, 45, 50, 55),
        lambda dbz: _rate(dbz, relation),
        lambda rate: _dbz(rate, relation, 0),
    )


UNITS = {
    "dBZ": reflectivity(),
    "shanghai": reflectivity()._replace(forward=_shanghai_rate, backward=_shanghai_dbz),
    "sevir": ScoreUnit(
        "VIL codes",
        "vertically integrated liquid",
        (16, 31, 59, 74, 100, 133, 160, 181, 219),
        lambda code: VIL_FACTOR * np.expm1(code / VIL_SCALE),
        lambda rate: (VIL_SCALE * np.log1p(rate / VIL_FACTOR)).clip(max=255),
    ),
    "hko7": ScoreUnit(
        "codes",
        "reflectivity",
        (50, 80, 100, 120, 140, 160, 180, 200, 220),
        lambda code: np.where(code <= 0, 0, _rate(code / 255 * 70 - 10, HKO_ZR)),
        lambda rate: ((_dbz(rate, HKO_ZR, -10) + 10) / 70 * 255).clip(max=255),
    ),
}


def score_unit(name: str, zr: Any = None) -> ScoreUnit:
    """Return the unit `name`. "dBZ" follows `zr`, the (a, b) of the data's Z-R relation."""
    require_choice("unit", name, UNITS)
    return reflectivity(ZR(*zr)) if name == "dBZ" and zr else UNITS[name]
