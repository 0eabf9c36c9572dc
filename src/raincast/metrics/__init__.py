"""Verification scores for each lead time, as torchmetrics whose states are sums."""

from raincast.metrics.accumulation import Accumulated
from raincast.metrics.base import LeadMetric
from raincast.metrics.categorical import CSI, ETS, FAR, HSS, POD, FrequencyBias
from raincast.metrics.continuous import MAE, RMSE, ErrorByIntensity
from raincast.metrics.ensemble import CRPS, RankHistogram, Roughness, SpreadError
from raincast.metrics.fractions import FSS, SkilfulLead
from raincast.metrics.images import BMAE, BMSE, PSNR, SSIM
from raincast.metrics.location import FeatureError, LocationError
from raincast.metrics.probabilistic import ROC, Brier, Reliability
from raincast.metrics.spectrum import PSD
from raincast.metrics.totals import TotalCRPS, TotalWarnings

__all__ = [
    "BMAE",
    "BMSE",
    "CRPS",
    "CSI",
    "ETS",
    "FAR",
    "FSS",
    "HSS",
    "MAE",
    "POD",
    "PSD",
    "PSNR",
    "RMSE",
    "ROC",
    "SSIM",
    "Accumulated",
    "Brier",
    "ErrorByIntensity",
    "FeatureError",
    "FrequencyBias",
    "LeadMetric",
    "LocationError",
    "RankHistogram",
    "Reliability",
    "Roughness",
    "SkilfulLead",
    "SpreadError",
    "TotalCRPS",
    "TotalWarnings",
]
