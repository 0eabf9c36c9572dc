"""Persistence and the optical-flow baselines of Ayzel, Heistermann and Winterrath (2019)."""

from collections.abc import Sequence

import cv2
import numpy as np
import torch
from torch import Tensor

from raincast.errors import require_thresholds
from raincast.models.base import Extrapolator, Forecast, Nowcaster
from raincast.models.calling import call_method
from raincast.models.wrapper import Wrapper
from raincast.motion.advection import advect
from raincast.motion.corners import Corners
from raincast.motion.flow import OpticalFlow
from raincast.nowcasting import methods
from raincast.nowcasting.info import Resolution
from raincast.radar.units import Field


class Persistence(Nowcaster):
    """Eulerian persistence: the latest frame, at every lead time."""

    def forecast(self, past: Tensor, steps: int, probabilities: bool) -> Forecast:
        return Forecast(past[:, -1:].expand(-1, steps, -1, -1))


class Dense(Extrapolator):
    """Advects the latest frame by dense optical flow, as rainymotion's Dense does.

    Args:
        flow: The optical-flow method; by default dense inverse search (DIS).
        rotation: Follow the streamlines (semi-Lagrangian), as DenseRotation does. Otherwise each
            grid cell keeps its own vector.
    """

    def __init__(self, *, flow: OpticalFlow | None = None, rotation: bool = False) -> None:
        super().__init__()
        self.flow, self.rotation = flow or OpticalFlow(), rotation
        self.history = self.flow.pairs + 1

    def extrapolate(self, frames: Field, steps: int) -> Field:
        return methods.DenseMethod(flow=self.flow, rotation=self.rotation).extrapolate(
            frames, steps
        )


class MaskedDense(Dense):
    """Like `Dense`, but with no data wherever the rain comes from beyond the radar coverage.

    `Dense` repeats the edge of the grid there, which draws stripes.
    """

    def forecast(self, past: Tensor, steps: int, probabilities: bool) -> Forecast:
        rates = []
        for frames in past.float().cpu().numpy():
            velocity = self.flow(np.nan_to_num(frames))
            rate = advect(frames[-1], velocity, steps=steps, curved=self.rotation, outside=np.nan)
            rates.append(torch.from_numpy(rate))
        return Forecast(torch.stack(rates).to(past.device))


class Sparse(Extrapolator):
    """Warps the latest frame affinely along tracked corners, as rainymotion's Sparse does.

    Args:
        history: Number of frames, from 2 to 24, over which corners are tracked. 2 is SparseSD.
        corners: How corners are detected and tracked.
    """

    def __init__(self, *, history: int = 2, corners: Corners | None = None) -> None:
        super().__init__()
        self.method = methods.SparseMethod(history=history, corners=corners or Corners())
        self.history, self.corners = history, self.method.corners

    def extrapolate(self, frames: Field, steps: int) -> Field:
        return self.method.extrapolate(frames, steps)


class Neighbourhood(Wrapper):
    """Adds neighbourhood probabilities: the fraction of nearby cells that reach each threshold.

    Args:
        model: Any model, whose deterministic forecast is passed on unchanged.
        thresholds: Rain rates in mm/h.
        window: The side of the square neighbourhood at lead time 0, in cells.
        growth: Cells by which that side grows with each step.
    """

    def __init__(
        self, *, model: Nowcaster, thresholds: Sequence[float], window: int = 1, growth: float = 0
    ) -> None:
        super().__init__(model)
        self.thresholds = require_thresholds("model.thresholds", thresholds)
        self.window, self.growth = window, growth

    def forecast(
        self,
        past: Tensor,
        steps: int,
        probabilities: bool,
        scale: Resolution | None = None,
        thresholds: Sequence[float] | None = None,
    ) -> Forecast:
        rate = call_method(self.model.forward, (past, steps, False), scale).rate
        if not probabilities:
            return Forecast(rate)
        fields = rate.cpu().numpy()
        levels = thresholds or self.thresholds
        fractions = np.empty((len(rate), steps, len(levels), *rate.shape[2:]), np.float32)
        for item, lead, level in np.ndindex(fractions.shape[:3]):
            side = int(self.window + self.growth * (lead + 1)) | 1  # odd, so that it has a centre
            exceeded = (fields[item, lead] >= levels[level]).astype(np.float32)
            fractions[item, lead, level] = cv2.blur(exceeded, (side, side))
        return Forecast(rate, torch.from_numpy(fractions).to(rate.device))
