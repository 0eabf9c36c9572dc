"""Advection, learned growth and decay, and probability matching. Stored checkpoints name it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from raincast.config.building import Spec, build
from raincast.errors import ConfigError, require_count
from raincast.models.base import Forecast
from raincast.models.trainable import Trainable
from raincast.models.transforms import MAX_RATE
from raincast.networks.advected import (
    DRY_RATE,
    STANDING_FEATURES,
    AdvectedNet,
    RainDistribution,
    Scene,
)
from raincast.networks.flow import MOTION_CELL
from raincast.networks.masks import rate_and_coverage
from raincast.networks.precision import float32
from raincast.networks.warping import blur, constant, enlarge, pad_end, warp
from raincast.postprocessing.matching import match_intensities

GRID_MULTIPLE = 16


class Advected(Trainable):
    """Predicts each lead time directly, as a distribution of rain rates in every grid cell.

    The deterministic forecast is made in three steps:

    1. Rank the cells by a quantile of their distribution, mixed with the advected observation.
    2. Give them the advected observation's rates in that order (probability matching), mixed with
       another quantile.
    3. Raise heavy rain, which mixing and interpolation have worn down.

    Beyond `leads` the rain keeps moving, with the uncertainty of the last trained lead time.

    Args:
        network: The `_target_` and arguments of an `AdvectedNet`.
        thresholds: The rates in mm/h whose exceedance probabilities are trained and given.
        history: Number of input frames.
        leads: Number of lead times to train on.
        leads_per_sample: How many of those are drawn for each training sequence.
        rank_probability: The exceedance probability of the quantile in step 1.
        rate_probability: The exceedance probability of the quantile in step 2.
        matching: The weight of the probability-matched field in step 2.
        anchoring: The weight of the blurred, advected observation in step 1.
        heavy_gain: The fraction by which step 3 raises heavy rain at the last lead time.
        step_min: The time step that the model was trained at. Training sets it.
        cell_km: The grid spacing that the model was trained at. Training sets it.
        max_growth: The growth bound.
    """

    network: AdvectedNet
    side_channels = STANDING_FEATURES

    def __init__(
        self,
        *,
        network: Spec,
        thresholds: Sequence[float] = (),
        history: int = 4,
        leads: int = 12,
        leads_per_sample: int = 3,
        rank_probability: float = 0.2,
        rate_probability: float = 0.25,
        matching: float = 0.8,
        anchoring: float = 0.3,
        heavy_gain: float = 0.15,
        step_min: float | None = None,
        cell_km: float | None = None,
        max_growth: float | None = 2.0,
    ) -> None:
        require_count("model.history", history, minimum=2)
        require_count("model.leads_per_sample", leads_per_sample)
        require_count("model.leads", leads, minimum=leads_per_sample)
        if not thresholds:
            raise ConfigError("This model predicts probabilities, so it needs loss=threshold.")
        if not (0 < rank_probability < 1 and 0 < rate_probability < 1 and 0 <= matching <= 1):
            raise ConfigError("model.matching and the model's probabilities must be from 0 to 1.")
        super().__init__()
        self.max_growth = max_growth
        self.thresholds, self.history, self.train_steps = tuple(thresholds), history, leads
        self.leads_per_sample, self.matching = leads_per_sample, matching
        self.anchoring, self.heavy_gain = anchoring, heavy_gain
        self.rank_log_odds = math.log(rank_probability / (1 - rank_probability))
        self.rate_log_odds = math.log(rate_probability / (1 - rate_probability))
        self.network = build(network, in_channels=history)

    def _analyse(self, past: Tensor) -> tuple[Scene, Tensor]:
        """Return the encoded state, and the latest rate and coverage, on a padded grid."""
        predictors, frames = self.apart(past)
        rate, covered = rate_and_coverage(frames.clamp(max=MAX_RATE), GRID_MULTIPLE)
        scene = self.network(rate, covered)
        if predictors is not None:
            predictors = pad_end(predictors, GRID_MULTIPLE, mode="replicate")
            scene = scene._replace(standing=self.side(scene.standing, predictors))
        return scene, torch.cat([rate[:, -1:], covered[:, -1:]], dim=1)

    def forecast(
        self,
        past: Tensor,
        steps: int,
        probabilities: bool,
        *,
        thresholds: Sequence[float] | None = None,
    ) -> Forecast:
        scene, newest = self._analyse(past)
        rows, columns = past.shape[2:]
        levels = torch.tensor(thresholds or self.thresholds, device=past.device)
        rates, chances = [], []
        for step in range(1, steps + 1):
            lead = torch.ones_like(newest[:, 0, 0, 0]) * step
            moved = self.network.displacement(scene, lead)
            learned = min(step, self.train_steps)
            rain = self.network.distribution(scene, moved, lead.clamp(max=learned))
            rain = RainDistribution(*(part.float() for part in rain))
            with float32(past.device):
                rates.append(
                    self._field(rain, newest, moved.float(), learned)[..., :rows, :columns]
                )
            if probabilities:
                chances.append(rain.log_odds(levels)[..., :rows, :columns].sigmoid())
        return Forecast(torch.cat(rates, dim=1), torch.stack(chances, dim=1) if chances else None)

    def _field(self, rain: RainDistribution, newest: Tensor, moved: Tensor, lead: int) -> Tensor:
        """Make the deterministic forecast of one lead time."""
        advected, source_covered = warp(newest, enlarge(moved, MOTION_CELL)).split(1, dim=1)
        counted = (source_covered > 0.5) * newest[:, 1:]
        blurred = enlarge(blur(functional.avg_pool2d(advected, 2), 0.25 * lead), 2)
        anchor = (blurred + DRY_RATE / 2).log()
        ranking = torch.lerp(rain.log_rate(self.rank_log_odds), anchor, self.anchoring)
        matched = match_intensities(ranking, (advected + 1e-6).log(), counted).exp()
        quantile = rain.log_rate(self.rate_log_odds).clamp(max=math.log(MAX_RATE)).exp()
        field = torch.lerp(quantile, matched, self.matching)
        heavy = ((field - 2) / 6).clamp(0, 1)  # 0 up to 2 mm/h, and 1 from 8 mm/h
        return field * ((field >= DRY_RATE) + heavy * (self.heavy_gain * lead / self.train_steps))

    def objective(self, past: Tensor, future: Tensor) -> Tensor:
        scene, _ = self._analyse(past)
        thresholds = constant(self.thresholds, past)
        items = torch.arange(len(past), device=past.device)
        log_odds, observed = [], []
        # One lead from each part of the range; in validation always the last of that part.
        for part in torch.arange(self.train_steps, device=past.device).chunk(self.leads_per_sample):
            drawn = torch.randint(len(part), (len(past),), device=past.device)
            index = part[drawn] if self.training else part[-1]
            lead = (index + 1.0).expand(len(past))
            rain = self.network.distribution(scene, self.network.displacement(scene, lead), lead)
            log_odds.append(rain.log_odds(thresholds)[..., : past.shape[2], : past.shape[3]])
            observed.append(future[items, index])
        rate = torch.stack(observed, dim=1)
        return self.loss(torch.stack(log_odds, dim=1), rate, rate)
