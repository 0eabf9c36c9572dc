"""What every model does for a user: check and mend the frames, forecast, and label the result."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from raincast.errors import ConfigError, DataError, require_count
from raincast.memory import require_memory
from raincast.nowcasting import tiles
from raincast.nowcasting.inputs import Inputs, Scale, checked
from raincast.nowcasting.layers import Layers
from raincast.radar.frame import RATE, RATE_ATTRIBUTES
from raincast.radar.labelled import Labelled
from raincast.radar.units import Field

log = logging.getLogger(__name__)

Frames = TypeVar("Frames", np.ndarray, xr.DataArray)
# Of one lead's members, while they are drawn.
WORKING_COPIES = 10


@dataclass
class Nowcast:
    """`rate` is (steps, y, x) in mm/h, and `probability` (steps, thresholds, y, x)."""

    rate: Field
    probability: Field | None = None


class Forecaster:
    """A model without torch, which takes seconds to import. `Nowcaster` builds on it.

    One with `thresholds` gives probabilities of reaching them. If it does not `gives_rate`, its
    field holds the highest threshold that it expects to be reached. `step_min` and `cell_km` are
    those of the data that it learned from, if it works at no others. No lead holds more than
    `max_growth` times the newest frame's rain. One that `gives_members` can `draw` an ensemble.
    """

    label: str = "model"
    history: int = 1
    thresholds: tuple[float, ...] = ()
    gives_rate: bool = True
    gives_members: bool = False
    step_min: float | None = None
    cell_km: float | None = None
    max_growth: float | None = None
    # Extra inputs. Their channels come before the frames in every `past` that a model is given.
    layers: Layers = Layers()

    def compute(self, past: Field, steps: int, probabilities: bool, scale: Scale) -> Nowcast:
        """From checked frames: (history, y, x) in mm/h, with NaN for no data."""
        raise NotImplementedError

    def draw(
        self, past: Field, steps: int, members: int, seed: int, scale: Scale
    ) -> Iterator[Field]:
        """Like `compute`, but (members, y, x) for one lead after another."""
        raise NotImplementedError

    def nowcast(self, frames: Frames, steps: int = 12, *, bridge: bool = False) -> Frames:
        """(time, y, x), oldest first -> (steps, y, x) in mm/h, of the same type.

        An array is in mm/h, at 5 min and 1 km; a DataArray is what its units and coordinates say.
        Outages are mended with a warning, and with `bridge` so is one frame that the times skip.
        """
        inputs = self.inputs(frames, bridge=bridge)
        rate = self.issue(inputs, steps).rate
        if not isinstance(frames, xr.DataArray):
            return rate
        return _labelled(rate, frames, inputs).rename(RATE).assign_attrs(RATE_ATTRIBUTES)

    def exceedance(self, frames: Frames, steps: int = 12, *, bridge: bool = False) -> Frames:
        """Like `nowcast`, but the probability of each threshold: (steps, thresholds, y, x)."""
        inputs = self.inputs(frames, bridge=bridge)
        probability = self.issue(inputs, steps, probabilities=True).probability
        if probability is None:
            raise ConfigError("This model gives no probabilities. `pretrained` does.")
        if not isinstance(frames, xr.DataArray):
            return probability
        return _labelled(probability, frames, inputs, threshold=list(self.thresholds))

    def ensemble(
        self,
        frames: Frames,
        steps: int = 12,
        members: int = 20,
        seed: int = 0,
        *,
        bridge: bool = False,
    ) -> Frames:
        """Like `nowcast`, but (members, steps, y, x). The same `seed` gives the same members."""
        inputs: Inputs = self.inputs(frames, bridge=bridge)
        leads = self.issue_members(inputs, steps, members, seed, kept=True)
        rate = np.empty((members, steps, *inputs.frames.shape[1:]), np.float32)
        for lead, fields in enumerate(leads):
            rate[:, lead] = fields
        if not isinstance(frames, xr.DataArray):
            return rate
        result = _labelled(rate.swapaxes(0, 1), frames, inputs, member=np.arange(members))
        return result.transpose("member", ...).rename(RATE).assign_attrs(RATE_ATTRIBUTES)

    def issue_members(
        self, inputs: Inputs, steps: int, members: int, seed: int, *, kept: bool = False
    ) -> Iterator[Field]:
        """Lead by lead. They must all fit into the memory only if they will be `kept`."""
        require_count("steps", steps)
        require_count("members", members)
        require_count("seed", seed, minimum=0)
        if not self.gives_members:
            raise ConfigError(
                f"{self.label} gives no members. `pretrained` and `steps` do, and so does a "
                "network that was trained with loss=crps."
            )
        size = inputs.frames[0].nbytes * members * (WORKING_COPIES + steps * kept)
        what = f"{members} members of {inputs.frames.shape[1:]} cells"
        require_memory(what, size, "Set a `box`, or ask for fewer members.")
        return self.draw(inputs.stacked(), steps, members, seed, inputs.scale)

    def inputs(self, frames: Any, *, step_min: float | None = None, bridge: bool = False) -> Inputs:
        """Check and mend one user's sequence."""
        inputs = self._sound(frames, step_min, bridge)
        if self.layers:
            time = None if inputs.times is None else inputs.times[-1]
            self.use_layers({})  # new files may have arrived
            inputs.layers = self.layers.at(inputs.grid, time, inputs.frames[-1])
        return inputs

    def _sound(self, frames: Any, step_min: float | None, bridge: bool) -> Inputs:
        inputs = checked(frames, self.history, step_min=step_min, bridge=bridge)
        self.require_fit(inputs.step_min, inputs.sides_km[0] if inputs.sides_km else None)
        inputs.mend(self.history, bridge=bridge)
        for warning in inputs.warnings:
            log.warning(warning)
        return inputs

    def use_layers(self, layers: Mapping[str, Any]) -> None:
        """Say where the layers are that the model has learned with: a path or settings, by name."""
        self.layers = self.layers.located(layers)

    def issue(self, inputs: Inputs, steps: int, *, probabilities: bool = False) -> Nowcast:
        require_count("steps", steps)
        past, levels = inputs.frames, len(self.thresholds) * probabilities
        if past[0].size <= tiles.LARGEST_WHOLE:
            return self.compute(inputs.stacked(), steps, probabilities, inputs.scale)
        what, size = f"A nowcast of {past.shape[1:]} cells", past[0].nbytes * steps * (1 + levels)
        require_memory(what, size, "Set a `box`, or ask for fewer steps or no probabilities.")
        whole = Nowcast(np.full((steps, *past.shape[1:]), np.nan, np.float32))
        if levels:
            whole.probability = np.full((steps, levels, *past.shape[1:]), np.nan, np.float32)
        scale, past = inputs.scale, inputs.stacked() if self.layers else past
        for seen, kept, place in tiles.tiles(
            past.shape[1:], steps * scale.step_min, min(scale[1:])
        ):
            if not np.isnan(past[-1][place]).all():
                part = self.compute(past[:, *seen].copy(), steps, probabilities, scale)
                whole.rate[:, *place] = part.rate[:, *kept]
                if whole.probability is not None and part.probability is not None:
                    whole.probability[:, :, *place] = part.probability[:, :, *kept]
        if self.max_growth and self.gives_rate:  # a tile's bound also counts the rain in its rim
            allowed = self.max_growth * np.nansum(past[-1])
            for rate in whole.rate:
                if (total := np.nansum(rate)) > allowed:
                    rate *= allowed / total
        return whole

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


def _labelled(
    values: Field, frames: xr.DataArray, inputs: Inputs, **extra_axes: Any
) -> xr.DataArray:
    own = Labelled(frames)
    time, *spatial = own.field.dims
    coordinates = {name: c for name, c in frames.coords.items() if time not in c.dims}
    result = xr.DataArray(
        own.restored(values), {**coordinates, **extra_axes}, (time, *extra_axes, *spatial)
    )
    facts = {
        "cell_km": inputs.sides_km and inputs.sides_km[0],
        "step_min": inputs.step_min,
        "warning": " ".join(inputs.warnings),
    }
    result.attrs = {key: value for key, value in facts.items() if value}
    if "grid_mapping" in frames.encoding:
        result.encoding["grid_mapping"] = frames.encoding["grid_mapping"]
    if inputs.times is None or not inputs.step_min:
        return result
    newest = inputs.times[-1].astype("datetime64[ns]")
    leads = np.timedelta64(round(inputs.step_min * 60), "s") * np.arange(1, len(values) + 1)
    issued = ((), newest, {"standard_name": "forecast_reference_time"})
    return result.assign_coords({time: newest + leads, "forecast_reference_time": issued})
