"""The baselines of Ayzel, Heistermann and Winterrath (2019), known from rainymotion.

raincast.models.extrapolation has each as a LightningModule, under the same name.
"""

import numpy as np

from raincast.errors import ConfigError
from raincast.motion.advection import advect, warp_affine
from raincast.motion.corners import Corners
from raincast.motion.flow import OpticalFlow
from raincast.motion.sparse import affine_motion
from raincast.nowcasting.forecaster import Forecaster, Nowcast
from raincast.nowcasting.inputs import Scale
from raincast.radar.units import Field


class Method(Forecaster):
    def extrapolate(self, frames: Field, steps: int) -> Field:
        """(history, y, x), with 0 for no data -> (steps, y, x)."""
        raise NotImplementedError

    def compute(self, past: Field, steps: int, probabilities: bool, scale: Scale) -> Nowcast:
        rate = self.extrapolate(np.nan_to_num(past), steps)
        rate += past[-1] * 0
        return Nowcast(rate)


class Persistence(Method):
    """The newest frame, at every lead."""

    def extrapolate(self, frames: Field, steps: int) -> Field:
        return np.repeat(frames[-1:], steps, axis=0)


class Dense(Method):
    """Each cell moves by its own vector; with `rotation`, along the streamlines."""

    def __init__(self, *, flow: OpticalFlow | None = None, rotation: bool = False) -> None:
        super().__init__()
        self.flow, self.rotation = flow or OpticalFlow(), rotation
        self.history = self.flow.pairs + 1

    def extrapolate(self, frames: Field, steps: int) -> Field:
        return advect(frames[-1], self.flow(frames), steps=steps, curved=self.rotation)


class Sparse(Method):
    """An affine warp that follows the corners of the last `history` frames; SparseSD has 2."""

    def __init__(self, *, history: int = 2, corners: Corners | None = None) -> None:
        super().__init__()
        if history not in range(2, 25):
            raise ConfigError(f"model.history must be from 2 to 24 frames, not {history}.")
        self.history, self.corners = history, corners or Corners()

    def extrapolate(self, frames: Field, steps: int) -> Field:
        return warp_affine(frames[-1], affine_motion(frames, self.corners, steps=steps))
