"""A user's frames, checked: the recent ones in mm/h, with their step and the size of a cell."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from raincast.errors import DataError
from raincast.nowcasting.outages import find_outages
from raincast.nowcasting.repair import described, repaired
from raincast.radar.grid import Grid
from raincast.radar.labelled import Labelled
from raincast.radar.times import Times, seconds, show_time
from raincast.radar.units import MAX_RATE, Field, possible, unmasked

# Frames before a model's own show the step, and stand in for those that an outage has spoilt.
LOOK_BACK = 5


class Scale(NamedTuple):
    """The time step, and the height and width of a cell."""

    step_min: float = 5.0
    height_km: float = 1.0
    width_km: float = 1.0

    @classmethod
    def of(cls, batch: Any) -> "Scale":
        """Of a batch's first sequence; the default if the batch does not say."""
        if "step_min" not in batch:
            return cls()
        return cls(float(batch["step_min"][0]), *batch["cell_km"][0].tolist())


@dataclass
class Inputs:
    """`frames` is (time, y, x) with row 0 north and no gap. What is not known is None."""

    frames: Field
    step_min: float | None = None
    sides_km: tuple[float, float] | None = None
    times: Times | None = None
    warnings: list[str] = field(default_factory=list)
    grid: Grid | None = None
    layers: Field | None = None

    def stacked(self) -> Field:
        """A copy of the frames, behind the model's extra layers if it has any."""
        return (
            self.frames.copy()
            if self.layers is None
            else np.concatenate([self.layers, self.frames])
        )

    @property
    def scale(self) -> Scale:
        return Scale(self.step_min or Scale().step_min, *self.sides_km or ())

    def mend(self, history: int, *, bridge: bool = False) -> bool:
        """Keep the last `history` frames, and say whether it filled in an outage there."""
        frames, first = self.frames, len(self.frames) - history
        outages = find_outages(frames, *self.scale[:2])
        relevant = [outage for outage in outages if outage.frame >= first]
        if relevant:
            found = "; ".join(described(o, frames, self._name(o.frame)) for o in relevant)
            self.warnings.append(
                f"Radar outage: {found}. That is taken as missing, and the motion comes from the "
                "frames that are sound, as far as there are any."
            )
            frames = repaired(frames, outages, bridge=bridge)
        self.frames = frames[first:]
        return bool(relevant)

    def _name(self, number: int) -> str:
        if self.times is not None:
            return f"of {show_time(self.times[number])}"
        return f"at index {number - len(self.frames)}"


def checked(
    frames: Any, history: int, *, step_min: float | None = None, bridge: bool = False
) -> Inputs:
    """With `bridge`, one frame that the times skip is put in as no data."""
    if np.ndim(frames) != 3 or 0 in np.shape(frames):
        raise DataError(f"Frames must be (time, y, x), not of shape {np.shape(frames)}.")
    recent = slice(-max(history + 1, LOOK_BACK), None)
    if isinstance(frames, xr.DataArray):
        own = Labelled(frames)
        inputs = Inputs(own.rate(recent), step_min, own.grid.sides_km if own.grid else None)
        inputs.grid = own.grid
        inputs.times = None if own.times is None else own.times[recent]
        if inputs.times is not None and len(inputs.times) > 1:
            _close_up(inputs, inputs.times, history, bridge)
        inputs.step_min = inputs.step_min or frames.attrs.get("step_min")
    else:
        values = np.stack([unmasked(frame) for frame in frames[recent]])
        inputs = Inputs(values.astype(np.float32, copy=False), step_min)
    if len(inputs.frames) < history:
        raise DataError(
            f"This model needs {history} past frames and got {len(inputs.frames)}. "
            "Give it more, or use a model with a shorter history."
        )
    given, inputs.frames = inputs.frames, possible(inputs.frames)
    if inputs.frames is not given and (count := np.count_nonzero(given > MAX_RATE)):
        inputs.warnings.append(f"{count} values above {MAX_RATE:g} mm/h are taken as no data.")
    return inputs


def _close_up(inputs: Inputs, times: Times, history: int, bridge: bool) -> None:
    """Find the step, and keep the frames since the last gap. The model's own must have none."""
    spacings = [seconds(spacing) / 60 for spacing in np.diff(times)]
    step = inputs.step_min = inputs.step_min or min(map(abs, spacings))
    gaps = [number for number, spacing in enumerate(spacings) if spacing != step or spacing <= 0]
    if bridge and gaps and spacings[gaps[-1]] == 2 * step and len(times) - gaps[-1] <= history:
        place = gaps.pop() + 1
        inputs.frames = np.insert(inputs.frames, place, np.nan, axis=0)
        times = np.insert(times, place, times[place] - np.timedelta64(round(step * 60), "s"))
        inputs.warnings.append(f"Bridged: the frame of {show_time(times[place])} did not arrive.")
    first = gaps[-1] + 1 if gaps else 0
    if gaps and (len(times) - first < history or spacings[-1] <= 0):
        remedy = (
            "" if bridge or spacings[first - 1] != 2 * step else " bridge=true spans one frame."
        )
        raise DataError(
            f"The frames jump from {show_time(times[first - 1])} to {show_time(times[first])}. "
            f"This model needs the last {history} frames {step:g} min apart, oldest first.{remedy}"
        )
    inputs.frames, inputs.times = inputs.frames[first:], times[first:]
