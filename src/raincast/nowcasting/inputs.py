"""Turn the frames that a user gives into a sequence in mm/h that has no gap."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from raincast.errors import DataError
from raincast.nowcasting.blending import Handover
from raincast.nowcasting.info import Resolution
from raincast.radar.grid import Grid
from raincast.radar.labelled import Labelled
from raincast.radar.times import Times, seconds, show_time
from raincast.radar.units import Field, unmasked


def frames_to_read(history: int) -> int:
    """Return how many frames to read for a model that takes `history` of them.

    The extra frames show the time step, and help to detect and fill outages.
    """
    return max(history + 1, 5)


@dataclass
class Inputs:
    """The input of one nowcast. Whatever is unknown is None.

    Attributes:
        frames: Rain rates in mm/h as (time, y, x), oldest first, with row 0 north.
        step_min: The time step.
        sides_km: The height and width of a grid cell.
        times: The time of each frame, in UTC.
        warnings: What was wrong with the frames, for the log and the output file.
        grid: The frames' grid.
        layers: Auxiliary predictors as (channels, y, x).
        had_outage: Whether an outage was filled.
        handover: The blend with a weather model that finishes the nowcast.
    """

    frames: Field
    step_min: float | None = None
    sides_km: tuple[float, float] | None = None
    times: Times | None = None
    warnings: list[str] = field(default_factory=list)
    grid: Grid | None = None
    layers: Field | None = None
    had_outage: bool = False
    handover: Handover | None = None

    def stacked(self) -> Field:
        """Return what a model is given: a copy of any auxiliary predictors, then the frames."""
        return np.concatenate([part for part in (self.layers, self.frames) if part is not None])

    @property
    def scale(self) -> Resolution:
        """The resolution, taken as 5 min and 1 km where it is unknown."""
        return Resolution(self.step_min or Resolution().step_min, *self.sides_km or ())


def latest_frames(frames: Any, history: int, step_min: float | None, bridge: bool) -> Inputs:
    """Take the frames since the last gap from an array or DataArray (time, y, x)."""
    if np.ndim(frames) != 3 or 0 in np.shape(frames):
        raise DataError(f"Frames must be (time, y, x), not of shape {np.shape(frames)}.")
    recent = slice(-frames_to_read(history), None)
    if not isinstance(frames, xr.DataArray):
        values = np.stack([unmasked(frame) for frame in frames[recent]])
        return Inputs(values.astype(np.float32, copy=False), step_min)
    labelled = Labelled(frames)
    grid, times = labelled.grid, None if labelled.times is None else labelled.times[recent]
    sides_km = grid.sides_km if grid else None
    inputs = Inputs(labelled.rate(recent), step_min, sides_km, times, grid=grid)
    if times is not None and len(times) > 1:
        _cut_at_last_gap(inputs, times, history, bridge)
    inputs.step_min = inputs.step_min or frames.attrs.get("step_min")
    return inputs


def _cut_at_last_gap(inputs: Inputs, times: Times, history: int, bridge: bool) -> None:
    """Set the time step, and drop the frames before the last gap.

    With `bridge`, one missing frame is inserted as no data, to be filled like any other outage.
    """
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
        can_bridge = not bridge and spacings[first - 1] == 2 * step
        raise DataError(
            f"The frames jump from {show_time(times[first - 1])} to {show_time(times[first])}. "
            f"This model needs the last {history} frames {step:g} min apart, oldest first."
            + (" bridge=true fills one missing frame." if can_bridge else "")
        )
    inputs.frames, inputs.times = inputs.frames[first:], times[first:]
