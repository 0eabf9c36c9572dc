"""Training losses, all of which leave out grid cells that have no observation."""

from raincast.losses.base import MaskedLoss, WeightedSum
from raincast.losses.crps import CRPS
from raincast.losses.pointwise import MAE, MSE, RMSE, Balanced, LogCosh
from raincast.losses.spectral import Spectral
from raincast.losses.threshold import Threshold

__all__ = [
    "CRPS",
    "MAE",
    "MSE",
    "RMSE",
    "Balanced",
    "LogCosh",
    "MaskedLoss",
    "Spectral",
    "Threshold",
    "WeightedSum",
]
