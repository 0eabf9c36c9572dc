"""The base of models that post-process another model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from raincast.models.base import Nowcaster
from raincast.nowcasting.info import ModelInfo


class Wrapper(Nowcaster):
    """Takes what its inner `model` takes, so the inner model's checks apply to it too."""

    def __init__(self, model: Nowcaster) -> None:
        super().__init__()
        self.model, self.history, self.gives_rate = model, model.history, model.gives_rate
        self.step_min, self.cell_km = model.step_min, model.cell_km
        self.forecasts_inflow = model.forecasts_inflow

    @property
    def info(self) -> ModelInfo:
        """The inner model's, but for what the wrapper gives."""
        outputs = ("label", "thresholds", "gives_members", "field_is_mean")
        given = {key: getattr(self, key) for key in outputs}
        return replace(self.model.info, **given, any_thresholds=self._takes_thresholds())

    def use_layers(self, layers: Mapping[str, Any]) -> None:
        self.model.use_layers(layers)

    def weights_digest(self) -> str | None:
        return self.model.weights_digest()
