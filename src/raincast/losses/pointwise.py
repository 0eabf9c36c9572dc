"""Losses on the error in each grid cell, in the network's units."""

import math
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn import functional

from raincast.errors import require_choice
from raincast.losses.base import MaskedLoss, masked_mean

# Shi et al. (2017): the weight from each rate in mm/h upwards.
STEPPED_WEIGHTS = {2: 2, 5: 5, 10: 10, 30: 30}


class LogCosh(MaskedLoss):
    """The mean of ln cosh(error): RainNet's loss (Ayzel et al., 2020)."""

    def masked(self, prediction: Tensor, target: Tensor, rate: Tensor, valid: Tensor) -> Tensor:
        error = (prediction - target).abs()
        return masked_mean(error + functional.softplus(-2 * error) - math.log(2), valid)


class MAE(MaskedLoss):
    """The mean absolute error."""

    def masked(self, prediction: Tensor, target: Tensor, rate: Tensor, valid: Tensor) -> Tensor:
        return masked_mean((prediction - target).abs(), valid)


class MSE(MaskedLoss):
    """The mean squared error."""

    def masked(self, prediction: Tensor, target: Tensor, rate: Tensor, valid: Tensor) -> Tensor:
        return masked_mean((prediction - target).square(), valid)


class RMSE(MaskedLoss):
    """The root of the mean squared error over the whole batch."""

    def masked(self, prediction: Tensor, target: Tensor, rate: Tensor, valid: Tensor) -> Tensor:
        # The norm's gradient at 0 is 0, where that of a square root is infinite.
        norm = torch.linalg.vector_norm((prediction - target).where(valid, 0))
        return norm / valid.sum().clamp(min=1).sqrt()


class Balanced(MaskedLoss):
    """Balanced MSE plus balanced MAE, which weigh heavy rain more (Shi et al., 2017).

    The weights favour too much rain, which compounds in an autoregressive rollout. So by default
    such a model trains through three steps with this loss, and gets a growth bound.

    Args:
        weights: "continuous" is the observed rate in mm/h, clipped to 1 to 30 (van der Kooij, 2021,
            section 3.5.2). "stepped" is Shi's 1, 2, 5, 10 and 30.
        border: Number of cells at each edge that are left out.
    """

    suits_recursion: ClassVar[dict[str, float]] = {"rollout": 3, "max_growth": 2.0}

    def __init__(self, *, weights: str = "continuous", border: int = 0) -> None:
        super().__init__(border=border)
        require_choice("loss.weights", weights, ("continuous", "stepped"))
        self.stepped = weights == "stepped"

    def masked(self, prediction: Tensor, target: Tensor, rate: Tensor, valid: Tensor) -> Tensor:
        weight = rate.clamp(1, 30)
        if self.stepped:
            weight = torch.ones_like(rate)
            for lowest, value in STEPPED_WEIGHTS.items():
                weight = weight.masked_fill(rate >= lowest, value)
        error = prediction - target
        return masked_mean(weight * (error.square() + error.abs()), valid)
