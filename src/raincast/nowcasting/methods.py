"""The optical-flow baselines of Ayzel, Heistermann and Winterrath (2019), in NumPy.

`raincast predict` runs these directly, since importing torch takes far longer than their work.
`raincast.models.extrapolation` wraps each in a LightningModule: `Dense` wraps `DenseMethod`.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from raincast.errors import ConfigError
from raincast.motion.advection import advect, warp_affine
from raincast.motion.corners import Corners
from raincast.motion.flow import OpticalFlow
from raincast.motion.sparse import affine_motion
from raincast.nowcasting.forecaster import Forecaster
from raincast.nowcasting.info import Resolution
from raincast.nowcasting.pipeline import Finishing, Nowcast, finish
from raincast.radar.units import Field


class Method(Forecaster):
    """A baseline that extrapolates one NumPy sequence."""

    def extrapolate(self, frames: Field, steps: int) -> Field:
        """Turn `frames` (history, y, x), with 0 for no data, into forecasts (steps, y, x)."""
        raise NotImplementedError

    def compute(
        self, past: Field, steps: int, probabilities: bool, scale: Resolution, **options: Any
    ) -> Nowcast:
        rate = self.extrapolate(np.nan_to_num(past), steps)
        leads_min = [scale.step_min * step for step in range(1, steps + 1)]
        return Nowcast(finish(rate, Finishing(past[-1], leads_min)))


class PersistenceMethod(Method):
    """Eulerian persistence."""

    def extrapolate(self, frames: Field, steps: int) -> Field:
        return np.repeat(frames[-1:], steps, axis=0)


@dataclass(kw_only=True)
class DenseMethod(Method):
    """Advection by dense optical flow."""

    flow: OpticalFlow = field(default_factory=OpticalFlow)
    rotation: bool = False

    def __post_init__(self) -> None:
        self.history = self.flow.pairs + 1

    def extrapolate(self, frames: Field, steps: int) -> Field:
        return advect(frames[-1], self.flow(frames), steps=steps, curved=self.rotation)


@dataclass(kw_only=True)
class SparseMethod(Method):
    """An affine warp that follows tracked corners."""

    history: int = 2
    corners: Corners = field(default_factory=Corners)

    def __post_init__(self) -> None:
        if self.history not in range(2, 25):
            raise ConfigError(f"model.history must be from 2 to 24 frames, not {self.history}.")

    def extrapolate(self, frames: Field, steps: int) -> Field:
        return warp_affine(frames[-1], affine_motion(frames, self.corners, steps=steps))
