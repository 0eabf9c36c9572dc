"""What the pipeline must know about a model, and the resolution of a model's input."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from raincast.errors import DataError
from raincast.nowcasting.layers import Layers

Range = tuple[float, float]
# Radar products that are called 1 km have cells of 0.9 to 1.1 km, depending on their projection.
RESOLUTION_TOLERANCE = 0.15


class Resolution(NamedTuple):
    """The time step of a sequence of frames, and its grid spacing."""

    step_min: float = 5.0
    height_km: float = 1.0
    width_km: float = 1.0


@dataclass(frozen=True, kw_only=True)
class ModelInfo:
    """What a model takes and what it gives. Read it as `model.info`.

    Attributes:
        label: The model's name in tables and files.
        history: Number of input frames.
        thresholds: The rain rates in mm/h whose exceedance probabilities the model gives.
        gives_rate: False if the deterministic forecast is only the highest of `thresholds` that
            the model expects to be reached.
        gives_members: Whether the model can draw an ensemble.
        field_is_mean: Whether the deterministic forecast is the mean of the ensemble.
        step_min: The shortest and longest supported time step, or None for any.
        cell_km: The smallest and largest supported grid spacing, or None for any.
        max_growth: The growth bound: the most rain that a lead time may hold around any place,
            as a multiple of the rain in the latest frame. None for no bound.
        layers: The model's auxiliary predictors.
        weights_name: The name of the weights, if they were loaded from a file.
        resolution_check: Replaces `require_resolution`, for a model that checks in its own way.
    """

    label: str
    history: int
    thresholds: tuple[float, ...]
    gives_rate: bool
    gives_members: bool
    field_is_mean: bool
    step_min: Range | None
    cell_km: Range | None
    max_growth: float | None
    layers: Layers
    weights_name: str | None = None
    resolution_check: Callable[..., None] | None = field(default=None, compare=False, repr=False)

    def stored(self) -> dict[str, Any]:
        """Return what a checkpoint's header holds under "info"."""
        elsewhere = ("label", "layers", "weights_name", "resolution_check")
        return {key: value for key, value in vars(self).items() if key not in elsewhere}

    def require_resolution(self, step_min: float | None, cell_km: float | None) -> None:
        """Refuse a time step or grid spacing that the model does not support.

        Args:
            step_min: The data's time step, or None if it is unknown.
            cell_km: The data's grid spacing, or None if it is unknown.

        Raises:
            DataError: The model does not support one of them.
        """
        if self.resolution_check:
            return self.resolution_check(step_min, cell_km)
        for quantity, given, supported, unit in (
            ("time step", step_min, self.step_min, "min"),
            ("cell size", cell_km, self.cell_km, "km"),
        ):
            low, high = supported or (0, float("inf"))
            if given and max(low - given, given - high) > RESOLUTION_TOLERANCE * given:
                verb, extent = (
                    ("takes", f" to {high:g}") if low < high else ("was trained with", "")
                )
                raise DataError(
                    f"The model {verb} a {quantity} of {low:g}{extent} {unit}, but the data has "
                    f"{given:g} {unit}. Thin or coarsen the data, fine-tune the model on it with "
                    "init_from=, or use a model that needs no training, such as dense."
                )
