"""What users call on any model: `nowcast`, `exceedance` and `ensemble`. It needs no torch."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np
import xarray as xr

from raincast.errors import ConfigError, require_count
from raincast.nowcasting.info import ModelInfo, Range
from raincast.nowcasting.inputs import Inputs
from raincast.nowcasting.layers import Layers
from raincast.nowcasting.pipeline import gather, prepare, run
from raincast.radar.frame import RATE, RATE_ATTRIBUTES
from raincast.radar.labelled import Labelled
from raincast.radar.units import Field

Frames = TypeVar("Frames", np.ndarray, xr.DataArray)
Class = TypeVar("Class", bound=type["Forecaster"])


def keeps_its_names(cls: Class) -> Class:
    """Note what `cls` defines in `_kept`, so that a model can refuse to have it overwritten."""
    defined = {name: value for name, value in vars(cls).items() if not name.startswith("_")}
    cls._kept = {**cls._kept, **defined}
    return cls


@keeps_its_names
class Forecaster:
    """A model as its users see it. To write one, start from `raincast.models.Nowcaster`.

    A model describes itself by the attributes below, which `ModelInfo` explains.
    """

    label: str = "model"
    history: int = 1
    thresholds: tuple[float, ...] = ()
    gives_rate: bool = True
    gives_members: bool = False
    field_is_mean: bool = False
    # The one resolution that the model was trained at, or the ranges that it supports.
    step_min: float | None = None
    cell_km: float | None = None
    supported_step_min: Range | None = None
    supported_cell_km: Range | None = None
    trained_at: tuple[tuple[float, ...], ...] = ((), ())  # all time steps and grid spacings
    max_growth: float | None = None
    auxiliary_predictors: Layers = Layers()
    weights_name: str | None = None
    compute: Any  # as the pipeline's `Model` has them
    draw: Any
    _kept: ClassVar[dict[str, Any]] = {}

    @property
    def info(self) -> ModelInfo:
        """What the model takes and what it gives."""
        return ModelInfo(
            label=self.label,
            history=self.history,
            thresholds=tuple(self.thresholds),
            gives_rate=self.gives_rate,
            gives_members=self.gives_members,
            field_is_mean=self._is_ensemble_mean(),
            step_min=_accepted(self.step_min, self.supported_step_min, self.trained_at[0]),
            cell_km=_accepted(self.cell_km, self.supported_cell_km, self.trained_at[1]),
            max_growth=self.max_growth,
            layers=self.auxiliary_predictors,
            weights_name=self.weights_name,
            any_thresholds=self._takes_thresholds(),
            trained_min=self._trained_min(),
        )

    def nowcast(self, frames: Frames, steps: int = 12, *, bridge: bool = False) -> Frames:
        """Forecast rain rates from the latest radar frames.

        Radar outages in the input are detected and filled, with a warning.

        Args:
            frames: Observations as (time, y, x), oldest first, with NaN for no data. A DataArray is
                read by its units and coordinates. A NumPy array is taken as mm/h at 5 min and 1 km.
            steps: Number of lead times, one time step of `frames` apart.
            bridge: Fill one frame that is missing from the time axis, instead of raising an error.

        Returns:
            The deterministic forecast in mm/h as (steps, y, x), of the same type as `frames`.

        Raises:
            DataError: There are too few frames, or the model does not support their resolution.
            ConfigError: The model gives fewer lead times than `steps`.

        Examples:
            >>> import numpy as np, raincast
            >>> raincast.load("persistence").nowcast(np.ones((4, 50, 60)), steps=3).shape
            (3, 50, 60)
        """
        inputs = self._prepare(frames, steps, bridge)
        return _like(frames, run(self, inputs, steps).rate, inputs)

    def exceedance(
        self,
        frames: Frames,
        steps: int = 12,
        *,
        thresholds: Sequence[float] | None = None,
        bridge: bool = False,
    ) -> Frames:
        """Forecast the probability that the rain rate reaches each of `thresholds`.

        Args:
            frames: Observations, as for `nowcast`.
            steps: Number of lead times.
            thresholds: Rain rates in mm/h; by default the model's `thresholds`. `pretrained` takes
                any, and a network that was trained on fixed thresholds takes some of those.
            bridge: Fill one frame that is missing from the time axis.

        Returns:
            Probabilities from 0 to 1 as (steps, thresholds, y, x), of the same type as `frames`.

        Raises:
            ConfigError: The model gives no probabilities, or none of these `thresholds`.
        """
        inputs = self._prepare(frames, steps, bridge)
        nowcast = run(self, inputs, steps, probabilities=True, thresholds=thresholds)
        if nowcast.probability is None:
            raise ConfigError("This model gives no probabilities. `pretrained` does.")
        levels = np.atleast_1d(self.thresholds if thresholds is None else thresholds)
        return _like(frames, nowcast.probability, inputs, threshold=levels.astype(float))

    def ensemble(
        self,
        frames: Frames,
        steps: int = 12,
        members: int = 20,
        seed: int = 0,
        *,
        bridge: bool = False,
    ) -> Frames:
        """Draw an ensemble forecast.

        Args:
            frames: Observations, as for `nowcast`.
            steps: Number of lead times.
            members: Number of ensemble members.
            seed: The same seed gives the same members. Your own random state is left alone.
            bridge: Fill one frame that is missing from the time axis.

        Returns:
            Rain rates in mm/h as (members, steps, y, x), of the same type as `frames`.

        Raises:
            ConfigError: The model gives no members.
            DataError: The ensemble would not fit into memory.
        """
        require_count("members", members)
        inputs = self._prepare(frames, steps, bridge)
        leads = run(self, inputs, steps, members=members, seed=seed, deterministic=False).members
        rate: Any = gather(leads, steps)
        if not isinstance(frames, xr.DataArray):
            return rate
        by_lead = _like(frames, rate.swapaxes(0, 1), inputs, member=np.arange(members))
        return by_lead.transpose("member", ...)

    def use_layers(self, layers: Mapping[str, Any]) -> None:
        """Say where to find the auxiliary predictors that the model was trained with.

        Args:
            layers: By each predictor's name, its path or its settings.
        """
        self.auxiliary_predictors = self.auxiliary_predictors.located(layers)

    def weights_digest(self) -> str | None:
        """Return the SHA-256 of the model's weights and calibration, or None if it has none."""
        return None

    def _is_ensemble_mean(self) -> bool:
        return self.field_is_mean

    def _takes_thresholds(self) -> bool:
        return False

    def _trained_min(self) -> float | None:
        return None

    def _prepare(self, frames: Any, steps: int, bridge: bool) -> Inputs:
        self.use_layers({})  # new files of a predictor may have arrived
        return prepare(frames, self.info, bridge=bridge, steps=steps)


def give_layers(models: Sequence[Forecaster], layers: Mapping[str, Any]) -> None:
    """Tell `models` where their auxiliary predictors are, and refuse one that none takes."""
    used = {layer.name for model in models for layer in model.info.layers.each}
    if unused := layers.keys() - used:
        raise ConfigError(
            f"No model here was trained with the layer {min(unused)}, so layers.{min(unused)} "
            "would have no effect. Leave it out."
        )
    for model in models:
        model.use_layers(layers)


def _like(frames: Any, values: Field, inputs: Inputs, **extra_axes: Any) -> Any:
    """Give `values` (steps, ..., y, x) the type, layout and coordinates of `frames`."""
    if not isinstance(frames, xr.DataArray):
        return values
    labelled = Labelled(frames)
    time, *spatial = labelled.field.dims
    coordinates = {name: c for name, c in frames.coords.items() if time not in c.dims}
    if inputs.times is not None and inputs.step_min:
        issued = inputs.times[-1].astype("datetime64[ns]")
        step = np.timedelta64(round(inputs.step_min * 60), "s")
        coordinates[time] = issued + step * np.arange(1, len(values) + 1)
        name = "forecast_reference_time"
        coordinates[name] = ((), issued, {"standard_name": name})
    axes = (time, *extra_axes, *spatial)
    result = xr.DataArray(labelled.restored(values), {**coordinates, **extra_axes}, axes)
    metadata = {
        "cell_km": inputs.sides_km and inputs.sides_km[0],
        "step_min": inputs.step_min,
        "warning": " ".join(inputs.warnings),
    }
    result.attrs = {key: value for key, value in metadata.items() if value}
    if "grid_mapping" in frames.encoding:
        result.encoding["grid_mapping"] = frames.encoding["grid_mapping"]
    return (
        result if "threshold" in extra_axes else result.rename(RATE).assign_attrs(RATE_ATTRIBUTES)
    )


def _accepted(own: float | None, supported: Range | None, trained: Sequence[float]) -> Range | None:
    """Return the range of a model's `own` or `supported` resolution, and of those `trained` at."""
    values = [own] if own else supported
    return (min([*values, *trained]), max([*values, *trained])) if values else None
