"""What the pipeline must know about a model, and the resolution of a model's input."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from raincast.errors import ConfigError, DataError, require_thresholds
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
        max_growth: The growth bound: the most rain that a lead time may hold in a window of 288 km,
            as a multiple of the rain in the latest frame. None for no bound.
        layers: The model's auxiliary predictors.
        weights_name: The name of the weights, if they were loaded from a file.
        any_thresholds: Whether the model can give the probabilities of other rain rates too.
        trained_min: The longest lead time that the model was trained for, or None for a model that
            was not trained.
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
    any_thresholds: bool = False
    trained_min: float | None = None

    def stored(self) -> dict[str, Any]:
        """Return what a checkpoint's header holds under "info"."""
        keys = ("history", "thresholds", "gives_rate", "gives_members", "field_is_mean")
        return {key: getattr(self, key) for key in (*keys, "step_min", "cell_km", "max_growth")}

    def require_thresholds(self, thresholds: Sequence[float]) -> tuple[float, ...]:
        """Check that the model gives the probabilities of `thresholds`, and return them as floats.

        Raises:
            ConfigError: It does not, or they are no rain rates.
        """
        rates = require_thresholds("thresholds", thresholds)
        missing = [rate for rate in rates if rate not in self.thresholds]
        if missing and not self.any_thresholds:
            known = ", ".join(f"{rate:g}" for rate in self.thresholds)
            has = f"the probabilities of only {known} mm/h" if known else "no probabilities"
            raise ConfigError(
                f"{self.label} gives {has}, but that of {missing[0]:g} mm/h was asked for. "
                "`pretrained` gives that of any rain rate."
            )
        return rates

    def lead_warning(self, lead_min: float) -> str | None:
        """Return a warning if the model was not trained for a lead time of `lead_min`."""
        # A model accepts a slightly longer time step, and its lead times stretch with that.
        slack = 1 + RESOLUTION_TOLERANCE if self.step_min and len(set(self.step_min)) == 1 else 1
        if self.trained_min is None or lead_min <= slack * self.trained_min:
            return None
        return (
            f"{self.label} was trained for lead times up to {self.trained_min:g} min, and this "
            f"forecast runs to {lead_min:g} min. Its later lead times are not to be relied on."
        )

    def require_resolution(self, step_min: float | None, cell_km: float | None) -> None:
        """Refuse a time step or grid spacing that the model does not support.

        Args:
            step_min: The data's time step, or None if it is unknown.
            cell_km: The data's grid spacing, or None if it is unknown.

        Raises:
            DataError: The model does not support one of them.
        """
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
