"""What a DataArray's labels say about its frames, and the labels of their forecast."""

from typing import Any

import numpy as np
import xarray as xr

from raincast.errors import DataError
from raincast.radar.times import seconds, show_time
from raincast.radar.units import Field


def _times(frames: xr.DataArray) -> Any:
    times = frames[frames.dims[0]].values
    return times if times.dtype.kind == "M" else None


def step_min_of(frames: xr.DataArray, history: int) -> float | None:
    """The step between the frames that a model will use, which must have no gap."""
    times = _times(frames)
    if times is None:
        return frames.attrs.get("step_min")
    recent = times[-max(history, 2) :]
    spacings = [seconds(spacing) / 60 for spacing in np.diff(recent)]
    step = frames.attrs.get("step_min") or min(spacings, default=None)
    for index, spacing in enumerate(spacings if history > 1 else []):
        if spacing != step or spacing <= 0:
            raise DataError(
                f"The frames jump from {show_time(recent[index])} to "
                f"{show_time(recent[index + 1])}. This model needs the last {history} frames "
                f"{abs(step or 0):g} min apart, oldest first."
            )
    return step


def labelled(values: Field, frames: xr.DataArray, **extra_axes: list[float]) -> xr.DataArray:
    frames = frames.transpose("time", ...) if "time" in frames.dims else frames
    time = frames.dims[0]
    coordinates = {name: c for name, c in frames.coords.items() if time not in c.dims}
    result = xr.DataArray(
        values, {**coordinates, **extra_axes}, (time, *extra_axes, *frames.dims[1:])
    )
    result.attrs = {
        key: frames.attrs[key] for key in ("cell_km", "step_min") if key in frames.attrs
    }
    if "grid_mapping" in frames.encoding:
        result.encoding["grid_mapping"] = frames.encoding["grid_mapping"]
    times, step_min = _times(frames), step_min_of(frames, 1)
    if times is None or not step_min:
        return result
    leads = np.timedelta64(round(step_min * 60), "s") * np.arange(1, len(values) + 1)
    issued = ((), times[-1], {"standard_name": "forecast_reference_time"})
    return result.assign_coords({time: times[-1] + leads, "forecast_reference_time": issued})
