"""Methods of earlier releases, as forwards to the pipeline. New code needs none of them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from raincast.nowcasting.forecaster import Forecaster
from raincast.nowcasting.info import ModelInfo, Resolution
from raincast.nowcasting.inputs import Inputs
from raincast.nowcasting.pipeline import Nowcast, prepare, run
from raincast.radar.units import Field
from raincast.settings.building import leading_arguments

if TYPE_CHECKING:
    from raincast.metrics import CSI, MAE
    from raincast.models.base import Forecast


class ReleasedNowcaster(Forecaster):
    """Keeps programs working that call or override these methods of a `Nowcaster`."""

    def inputs(self, frames: Any, *, step_min: float | None = None, bridge: bool = False) -> Inputs:
        """Forward to `prepare`."""
        self.use_layers({})
        return prepare(frames, self.info, step_min=step_min, bridge=bridge)

    def issue(self, inputs: Inputs, steps: int, *, probabilities: bool = False) -> Nowcast:
        """Forward to `run`."""
        return run(self, inputs, steps, probabilities=probabilities)

    def issue_members(
        self, inputs: Inputs, steps: int, members: int, seed: int, *, kept: bool = False
    ) -> Iterator[Field]:
        """Forward to `run`, for the members alone."""
        nowcast = run(self, inputs, steps, members=members, seed=seed, deterministic=False)
        return iter(nowcast.members or ())

    def predict(self, frames: Any, steps: int, *, probabilities: bool = False) -> "Forecast":
        """Forward to `prepare` and `run`, and give the result as a batch of one."""
        from raincast.models.base import Forecast

        nowcast = run(self, self.inputs(frames), steps, probabilities=probabilities)
        parts = (nowcast.rate, nowcast.probability)
        return Forecast(*(torch.from_numpy(part)[None] for part in parts if part is not None))

    def members_by_lead(
        self: Any, past: Tensor, steps: int, members: int, seed: int, scale: Resolution
    ) -> Iterator[Tensor]:
        """Forward to `sample`, and seed, mask and bound it."""
        return self._draw_batch(past, steps, members, seed, scale)

    def forecast_at(
        self: Any, past: Tensor, steps: int, probabilities: bool, scale: Resolution
    ) -> "Forecast":
        """Forward to `forecast`, which now takes `scale` itself."""
        return self.forecast(*leading_arguments(self.forecast, (past, steps, probabilities, scale)))

    def require_fit(self, step_min: float | None, cell_km: float | None) -> None:
        """Forward to `ModelInfo.require_resolution`."""
        info = self.info
        if info.resolution_check == self.require_fit:  # an override has called super()
            info = replace(info, resolution_check=None)
        info.require_resolution(step_min, cell_km)

    @property
    def info(self) -> ModelInfo:
        """What the model takes and what it gives."""
        if self._overrides("require_fit"):
            return replace(super().info, resolution_check=self.require_fit)
        return super().info

    def _forecast_method(self: Any) -> Callable[..., "Forecast"]:
        return self.forecast_at if self._overrides("forecast_at") else self.forecast

    def _overrides(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(ReleasedNowcaster, method)


class ReleasedTrainable:
    """Keeps programs working that read these attributes of a `Trainable`."""

    @property
    def csi(self: Any) -> "CSI":
        """The validation CSI of the first data source."""
        return self.validation[0].csi

    @property
    def mae(self: Any) -> "MAE":
        """The validation MAE of the first data source."""
        return self.validation[0].mae
