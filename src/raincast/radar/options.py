"""Settings for what a radar file does not say about itself."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from raincast.errors import ConfigError, require_choice
from raincast.radar.units import MARSHALL_PALMER, ZR, Field, Unit, parse_unit, scale_to_rate

MEANINGS = {
    "unit": "mm, mm/h or dBZ",
    "step_min": "minutes per frame",
    "start": "the time of the first frame; or list every frame's in `times`",
    "row0": "north or south",
    "cell_km": "the size of a cell",
    "variable": "the name of the rain field",
}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """See `raincast.read`."""

    unit: str | None = None
    step_min: float | None = None
    start: str | None = None
    times: Sequence[str] | None = None
    row0: str | None = None
    cell_km: float | None = None
    variable: str | None = None
    zr: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.row0 is not None:
            require_choice("row0", self.row0, ("north", "south"))
        if self.unit is not None and parse_unit(str(self.unit)) is None:
            raise ConfigError(f"unit={self.unit} is not known. Use {MEANINGS['unit']}.")
        for key in ("step_min", "cell_km"):
            value = getattr(self, key)
            if value is not None and not (isinstance(value, int | float) and value > 0):
                raise ConfigError(f"{key} must be a number above 0, not {value!r}.")
        if self.zr is not None and (np.shape(self.zr) != (2,) or min(self.zr) <= 0):
            raise ConfigError(f"zr must be [a,b] of Z = a R^b, such as [200,1.6], not {self.zr}.")

    @property
    def step_s(self) -> int | None:
        return round(self.step_min * 60) if self.step_min else None

    def to_rate(
        self,
        values: NDArray[np.number],
        unit: Unit,
        interval_s: int | None = None,
        usual_zr: ZR = MARSHALL_PALMER,
    ) -> Field:
        """Convert to mm/h; a depth needs the interval over which it fell."""
        if unit.kind == "dbz":
            relation = ZR(*self.zr) if self.zr else usual_zr
            return scale_to_rate(relation.rate(values.astype(np.float64)), 1)
        if unit.kind == "rate":
            return scale_to_rate(values, unit.factor)
        if not interval_s:
            raise undecided("step_min")
        return scale_to_rate(values, unit.factor * 3600 / interval_s)


def undecided(*keys: str, found: str = "") -> ConfigError:
    settings = "; ".join(f"`{key}` ({MEANINGS[key]})" for key in keys)
    return ConfigError(
        f"{found or 'the file leaves something open'}. Set {settings}, as an argument of "
        f"raincast.read or as read.{keys[0]}=... in a command."
    )
