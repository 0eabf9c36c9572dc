"""The baselines of Ayzel, Heistermann and Winterrath (2019), known from rainymotion."""

from collections.abc import Sequence

import cv2
import numpy as np
import torch
from torch import Tensor

from raincast.errors import ConfigError, require_thresholds
from raincast.models.base import Extrapolator, Forecast, Nowcaster
from raincast.motion.advection import advect, warp_affine
from raincast.motion.corners import Corners
from raincast.motion.flow import OpticalFlow
from raincast.motion.sparse import affine_motion
from raincast.radar.units import Field


class Persistence(Nowcaster):
    """The newest frame, at every lead."""

    def forecast(self, past: Tensor, steps: int, probabilities: bool) -> Forecast:
        return Forecast(past[:, -1:].expand(-1, steps, -1, -1))


class Dense(Extrapolator):
    """Each cell moves by its own vector; with `rotation`, along the streamlines."""

    def __init__(self, *, flow: OpticalFlow | None = None, rotation: bool = False) -> None:
        super().__init__()
        self.flow, self.rotation = flow or OpticalFlow(), rotation
        self.history = self.flow.pairs + 1

    def extrapolate(self, frames: Field, steps: int) -> Field:
        return advect(frames[-1], self.flow(frames), steps=steps, curved=self.rotation)


class Sparse(Extrapolator):
    """An affine warp that follows the corners of the last `history` frames; SparseSD has 2."""

    def __init__(self, *, history: int = 2, corners: Corners | None = None) -> None:
        super().__init__()
        if history not in range(2, 25):
            raise ConfigError(f"model.history must be from 2 to 24 frames, not {history}.")
        self.history, self.corners = history, corners or Corners()

    def extrapolate(self, frames: Field, steps: int) -> Field:
        return warp_affine(frames[-1], affine_motion(frames, self.corners, steps=steps))


class Neighbourhood(Nowcaster):
    """Any model's probabilities as the fraction of nearby forecast cells over each threshold.

    The square's side is `window` cells plus `growth` cells per step.
    """

    def __init__(
        self, *, model: Nowcaster, thresholds: Sequence[float], window: int = 1, growth: float = 0
    ) -> None:
        super().__init__()
        self.model, self.history = model, model.history
        self.thresholds = require_thresholds("model.thresholds", thresholds)
        self.window, self.growth = window, growth

    def forecast(self, past: Tensor, steps: int, probabilities: bool) -> Forecast:
        rate = self.model.forecast(past, steps, False).rate
        if not probabilities:
            return Forecast(rate)
        fields = rate.cpu().numpy()
        fractions = np.empty((len(rate), steps, len(self.thresholds), *rate.shape[2:]), np.float32)
        for item, lead, level in np.ndindex(fractions.shape[:3]):
            side = int(self.window + self.growth * (lead + 1)) | 1
            exceeded = (fields[item, lead] >= self.thresholds[level]).astype(np.float32)
            fractions[item, lead, level] = cv2.blur(exceeded, (side, side))
        return Forecast(rate, torch.from_numpy(fractions).to(rate.device))
