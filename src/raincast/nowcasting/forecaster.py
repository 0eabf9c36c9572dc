"""What every model does for a user: check the frames, forecast, and label the result."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from raincast.errors import ConfigError, DataError, require_count
from raincast.nowcasting.labels import labelled, step_min_of
from raincast.radar.frame import RATE, RATE_ATTRIBUTES
from raincast.radar.units import Field

Frames = TypeVar("Frames", np.ndarray, xr.DataArray)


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
class Nowcast:
    """`rate` is (steps, y, x) in mm/h, and `probability` (steps, thresholds, y, x)."""

    rate: Field
    probability: Field | None = None


class Forecaster:
    """A model without torch, which takes seconds to import. `Nowcaster` builds on it.

    One with `thresholds` gives probabilities of reaching them. If it does not `gives_rate`, its
    field holds the highest threshold that it expects to be reached. `step_min` and `cell_km` are
    those of the data that it learned from, if it works at no others.
    """

    label: str = "model"
    history: int = 1
    thresholds: tuple[float, ...] = ()
    gives_rate: bool = True
    step_min: float | None = None
    cell_km: float | None = None

    def compute(self, past: Field, steps: int, probabilities: bool, scale: Scale) -> Nowcast:
        """From checked frames: (history, y, x) in mm/h, with NaN for no data."""
        raise NotImplementedError

    def nowcast(self, frames: Frames, steps: int = 12) -> Frames:
        """(time, y, x) in mm/h, oldest first -> (steps, y, x), of the same type."""
        rate = self.issue(frames, steps).rate
        if not isinstance(frames, xr.DataArray):
            return rate
        return labelled(rate, frames).rename(RATE).assign_attrs(RATE_ATTRIBUTES)

    def exceedance(self, frames: Frames, steps: int = 12) -> Frames:
        """Like `nowcast`, but the probability of each threshold: (steps, thresholds, y, x)."""
        probability = self.issue(frames, steps, probabilities=True).probability
        if probability is None:
            raise ConfigError("This model gives no probabilities. `pretrained` does.")
        if not isinstance(frames, xr.DataArray):
            return probability
        return labelled(probability, frames, threshold=list(self.thresholds))

    def issue(self, frames: Any, steps: int, *, probabilities: bool = False) -> Nowcast:
        """Check one user's sequence and forecast from it."""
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
            self.require_fit(step_min_of(frames, self.history), frames.attrs.get("cell_km"))
            frames = frames[-self.history :].values
        past = np.ma.array(frames[-self.history :], np.float32, copy=True, order="C").filled(np.nan)
        past[~((past >= 0) & (past < np.inf))] = np.nan
        return self.compute(past, steps, probabilities, Scale())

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
