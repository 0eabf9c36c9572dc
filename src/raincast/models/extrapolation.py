"""The baselines of raincast.nowcasting.methods as LightningModules, and their probabilities."""

from collections.abc import Sequence

import cv2
import numpy as np
import torch
from torch import Tensor

from raincast.errors import require_thresholds
from raincast.models.base import Extrapolator, Forecast, Nowcaster
from raincast.nowcasting import methods


class Persistence(Nowcaster):
    """The newest frame, at every lead."""

    def forecast(self, past: Tensor, steps: int, probabilities: bool) -> Forecast:
        return Forecast(past[:, -1:].expand(-1, steps, -1, -1))


class Dense(methods.Dense, Extrapolator):
    pass


class Sparse(methods.Sparse, Extrapolator):
    pass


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
