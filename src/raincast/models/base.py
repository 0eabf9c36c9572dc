"""The contract of every model."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
import xarray as xr
from lightning import LightningModule
from torch import Tensor

from raincast.errors import ConfigError, DataError, require_count
from raincast.radar.frame import RATE, RATE_ATTRIBUTES
from raincast.radar.times import seconds, show_time
from raincast.radar.units import Field

Frames = TypeVar("Frames", np.ndarray, xr.DataArray)


class Forecast(NamedTuple):
    """`rate` is (batch, steps, y, x) in mm/h; `probability` (batch, steps, thresholds, y, x)."""

    rate: Tensor
    probability: Tensor | None = None


class Nowcaster(LightningModule):
    """A model sets `history` and implements `forecast`.

    One with `thresholds` gives probabilities of reaching them. If it does not `gives_rate`, its
    field holds the highest threshold that it expects to be reached. `step_min` and `cell_km` are
    those of the data that it learned from.
    """

    label: str = "model"
    history: int = 1
    thresholds: tuple[float, ...] = ()
    gives_rate: bool = True
    step_min: float | None = None
    cell_km: float | None = None
    max_growth: float | None = None

    def forecast(self, past: Tensor, steps: int, probabilities: bool) -> Forecast:
        """`past` is (batch, history, y, x) in mm/h, with NaN for no data."""
        raise NotImplementedError

    def forward(self, past: Tensor, steps: int = 12, probabilities: bool = False) -> Forecast:
        """Forecast from the last `history` frames. What the newest frame lacks stays missing."""
        past = past[:, -self.history :]
        past = past.where((past >= 0) & (past < torch.inf), torch.nan)
        rate, probability = self.forecast(past, steps, probabilities and bool(self.thresholds))
        missing = past[:, -1:] * 0
        if probability is not None:
            probability = probability + missing[:, :, None]
        rate = rate + missing
        if self.max_growth and self.gives_rate:
            rate = rate * allowed_share(rate, past[:, -1:], self.max_growth)
        return Forecast(rate, probability)

    def nowcast(self, frames: Frames, steps: int = 12) -> Frames:
        """(time, y, x) in mm/h, oldest first -> (steps, y, x), of the same type."""
        rate = self.predict(frames, steps).rate[0].numpy()
        if not isinstance(frames, xr.DataArray):
            return rate
        return _labelled(rate, frames).rename(RATE).assign_attrs(RATE_ATTRIBUTES)

    def exceedance(self, frames: Frames, steps: int = 12) -> Frames:
        """Like `nowcast`, but the probability of each threshold: (steps, thresholds, y, x)."""
        probability = self.predict(frames, steps, probabilities=True).probability
        if probability is None:
            raise ConfigError("This model gives no probabilities. `pretrained` does.")
        if not isinstance(frames, xr.DataArray):
            return probability[0].numpy()
        return _labelled(probability[0].numpy(), frames, threshold=list(self.thresholds))

    def predict(self, frames: Any, steps: int, *, probabilities: bool = False) -> Forecast:
        """Check one user's sequence and forecast from it, as a batch of one on the CPU."""
        require_count("steps", steps)
        if np.ndim(frames) != 3 or 0 in np.shape(frames)[1:]:
            raise DataError(f"Frames must be (time, y, x), not of shape {np.shape(frames)}.")
        if len(frames) < self.history:
            raise DataError(
                f"This model needs {self.history} past frames and got {len(frames)}. "
                "Give it more, or use a model with a shorter history."
            )
        if isinstance(frames, xr.DataArray):
            frames = frames.transpose("time", ...) if "time" in frames.dims else frames
            self.require_fit(_step_min(frames, self.history), frames.attrs.get("cell_km"))
            frames = frames[-self.history :].values
        past = np.ma.array(frames[-self.history :], np.float32, copy=True, order="C").filled(np.nan)
        with torch.no_grad(), self._evaluating():
            rate, chance = self(torch.from_numpy(past)[None].to(self.device), steps, probabilities)
        return Forecast(rate.cpu(), None if chance is None else chance.cpu())

    def require_fit(self, step_min: float | None, cell_km: float | None) -> None:
        """Refuse data whose time step or cell size differs from what the model has learned."""
        for what, own, given, unit in (
            ("time step", self.step_min, step_min, "min"),
            ("cell size", self.cell_km, cell_km, "km"),
        ):
            if own and given and not np.isclose(own, given, rtol=0.15):
                raise DataError(
                    f"The model was trained with a {what} of {own:g} {unit}, but the data has "
                    f"{given:g} {unit}. Fine-tune it on this data with init_from=, or use a "
                    "model that needs no training, such as dense."
                )

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        modes = {module: module.training for module in self.modules()}
        self.eval()
        yield
        for module, mode in modes.items():
            module.training = mode


class Extrapolator(Nowcaster):
    """A baseline that works on one NumPy sequence at a time."""

    def extrapolate(self, frames: Field, steps: int) -> Field:
        """(history, y, x), with 0 for no data -> (steps, y, x)."""
        raise NotImplementedError

    def forecast(self, past: Tensor, steps: int, probabilities: bool) -> Forecast:
        sequences = past.nan_to_num().float().cpu().numpy()
        rates = [torch.from_numpy(self.extrapolate(frames, steps)) for frames in sequences]
        return Forecast((rates[0][None] if len(rates) == 1 else torch.stack(rates)).to(past.device))


def allowed_share(rate: Tensor, newest: Tensor, max_growth: float) -> Tensor:
    """The factor, at most 1, that leaves each field `max_growth` times the rain of `newest`."""
    total, start = (x.where(x == x, 0).sum(dim=(-2, -1), keepdim=True) for x in (rate, newest))
    return torch.where(total > max_growth * start, max_growth * start / total, 1)


def _times(frames: xr.DataArray) -> Any:
    times = frames[frames.dims[0]].values
    return times if times.dtype.kind == "M" else None


def _step_min(frames: xr.DataArray, history: int) -> float | None:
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


def _labelled(values: Field, frames: xr.DataArray, **extra_axes: list[float]) -> xr.DataArray:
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
    times, step_min = _times(frames), _step_min(frames, 1)
    if times is None or not step_min:
        return result
    leads = np.timedelta64(round(step_min * 60), "s") * np.arange(1, len(values) + 1)
    issued = ((), times[-1], {"standard_name": "forecast_reference_time"})
    return result.assign_coords({time: times[-1] + leads, "forecast_reference_time": issued})
