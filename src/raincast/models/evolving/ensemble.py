"""Draw the ensemble members of `pretrained` from its distribution in each grid cell.

1. Generate spatially correlated Gaussian noise, as rough as the latest frame calls for.
2. Advect the noise with the predicted motion.
3. Turn the noise in each grid cell into a rain rate, with that cell's inverse distribution
   function.

So each cell keeps its probabilities, while neighbouring cells and lead times are correlated.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from raincast.models.evolving.deterministic import MAX_FORECAST_RATE
from raincast.models.evolving.noise import Noise, NoiseParameters
from raincast.models.evolving.texture import LIGHTEST_RAIN, Texture, log_level
from raincast.networks.cpu_inference import large_empty
from raincast.networks.evolving import BENDS, LOWEST_THRESHOLD

MIN_MEMBER_RATE = 0.08  # mm/h; lighter rain becomes 0
# A cell stays dry in all members if fewer than so many of them can be expected to have rain.
LEAST_WET_MEMBERS = 0.05
# Stratified members hardly reach such rare rain, so for them this limit drops only 0.02% of it.
LEAST_WET_STRATIFIED_MEMBERS = 0.15
# A CPU works on so many values at a time, which fit into its cache. A GPU takes far more.
CHUNK = {"cpu": 2**18, "other": 2**24}
# Fewer members would look like patchwork if stratified, and more gain too little from it.
STRATIFIED_COUNTS = range(8, 65)
# The lowest of n stratified members lies near the quantile 0.2 / n. The 0.5 / n that is best for
# single cells leaves too many area totals outside the ensemble.
PLOTTING_POSITION = 0.2
# Members are ranked as 16-bit integers, with so many to a standard deviation.
RANKED_LEVELS = 4096
# The values of `Noise`'s smoothing that are tried, and on about how many cells.
SMOOTHINGS, PROBED_CELLS = (-0.6, -0.3, 0.0, 0.3, 0.6, 1.0, 1.5), 8000


class LeadDistribution(NamedTuple):
    """The distribution at one lead time of one sequence.

    Attributes:
        lead_min: The lead time.
        displacement: How far the rain has come, right and down in cells, as (2, y, x).
        shape: The log-odds of reaching 1 mm/h, and the slopes by which they fall with the log rate
            below, between and above the `BENDS`, as (1 + slopes, y, x).
    """

    lead_min: float
    displacement: Tensor
    shape: Tensor


class Ensemble:
    """Draws `count` members for one lead time after another, with torch's random numbers.

    Args:
        latest: The latest frame in mm/h as (y, x), with NaN for no data.
        texture: That frame's texture.
        parameters: The noise parameters.
        count: Number of members.
        balanced: Centre and stratify the members' noise in each cell. That helps a small ensemble
            to cover the distribution, but makes the members dependent.
    """

    def __init__(
        self,
        latest: Tensor,
        texture: Texture,
        parameters: NoiseParameters,
        count: int,
        *,
        balanced: bool = True,
    ) -> None:
        self.covered, self.count, self.balanced = latest.isfinite(), count, balanced and count > 1
        self.noise = Noise(latest.shape, texture, parameters, count)
        self.ceiling = texture.peak * self.noise.parameters.ceiling.exp()
        self.roughness = texture.roughness * self.noise.parameters.roughness
        self.quantiles = None
        if balanced and parameters.stratification > 0 and count in STRATIFIED_COUNTS:
            ranks = torch.arange(count, device=latest.device)
            levels = (ranks + PLOTTING_POSITION) / (count - 1 + 2 * PLOTTING_POSITION)
            self.quantiles = torch.special.ndtri(levels)

    def draw(self, rain: LeadDistribution) -> Tensor:
        """Return the members of the next lead time in mm/h, as (count, y, x)."""
        cells = self._possibly_wet(rain)
        self.noise.advance(rain.lead_min)
        self.noise.synthesise(self._smoothing(rain, cells) if self.roughness > 0 else 0)
        members = large_empty((self.count, self.covered.numel()), rain.shape).zero_()
        width = self.covered.shape[1]
        for chunk in cells.split(CHUNK.get(cells.device.type, CHUNK["other"]) // self.count + 1):
            right, down = rain.displacement.flatten(1).gather(1, chunk.expand(2, -1))
            normal = self.noise.at(chunk // width - down, chunk % width - right)
            shape = rain.shape.flatten(1).gather(1, chunk.expand(len(rain.shape), -1))
            rates = self._rates(shape, self._balanced(normal))
            if not rates.requires_grad:  # hundredths are finer than any radar, and halve the file
                rates.mul_(100).round_().div_(100)
            members.scatter_(1, chunk.expand_as(rates), rates)
        return members.view(self.count, *self.covered.shape)

    def _possibly_wet(self, rain: LeadDistribution) -> Tensor:
        """Return the flat indices of the cells in which some member may have rain."""
        log_odds = rain.shape[0] - rain.shape[1] * math.log(LOWEST_THRESHOLD)
        least = LEAST_WET_MEMBERS if self.quantiles is None else LEAST_WET_STRATIFIED_MEMBERS
        possible = self.covered & (log_odds > math.log(least / self.count))
        return possible.flatten().nonzero()[:, 0]

    def _balanced(self, normal: Tensor) -> Tensor:
        """Spread the `normal` values (members, cells) evenly over the distribution in each cell."""
        if not self.balanced:
            return normal
        normal = (normal - normal.mean(dim=0)) * math.sqrt(self.count / (self.count - 1))
        if self.quantiles is None:
            return normal
        # For so few members, counting is three times as fast as sorting.
        levels = (normal * RANKED_LEVELS).short()
        rank, is_above = torch.zeros_like(levels), torch.empty_like(levels)
        for member in levels:
            rank += torch.gt(levels, member, out=is_above)
        quantiles = self.quantiles.expand(self.count, -1).gather(1, rank.long())
        return normal.lerp(quantiles, self.noise.parameters.stratification)

    def _rates(self, shape: Tensor, normal: Tensor) -> Tensor:
        """Apply the inverse distribution function of each cell's `shape` to `normal` values."""
        log_odds, slopes = shape[0], shape[1:]
        # The logistic value of the same quantile (Page, 1977).
        margin = torch.addcmul(log_odds, normal, normal.square().mul_(0.070566).add_(1.5976))
        kinks = (1 / slopes).diff(dim=0)
        log_rate = torch.addcmul(margin / slopes[0], kinks[0], margin.relu())
        drop = torch.zeros_like(log_odds)  # of the log-odds, from 1 mm/h to each further bend
        for bend in range(1, len(kinks)):
            drop = drop + slopes[bend] * math.log(BENDS[bend] / BENDS[bend - 1])
            log_rate.addcmul_(kinks[bend], (margin - drop).relu_())
        # Rates level off towards the ceiling: their inverse squares add up.
        inverse_square = log_rate.clamp(-10, 10).mul_(-2).exp_() + self.ceiling**-2
        rate = inverse_square.rsqrt_().clamp(max=MAX_FORECAST_RATE)
        return functional.threshold(rate, MIN_MEMBER_RATE, 0)

    @torch.no_grad()
    def _smoothing(self, rain: LeadDistribution, cells: Tensor) -> Tensor | float:
        """Find the smoothing of the noise with which members have the wanted roughness.

        Radars differ severalfold in roughness, and no one spectrum suits them all.
        """
        width, last = self.covered.shape[1], self.covered.numel() - 1
        cells = cells[:: len(cells) // PROBED_CELLS + 1]
        neighbours = torch.stack([cells + 2, cells + 2 * width]).clamp(max=last)
        shape, tried = rain.shape.flatten(1), rain.shape.new_tensor(SMOOTHINGS)
        shared, separate = torch.randn(2, len(cells), device=cells.device)
        correlation = self.noise.correlation(tried)[:, None, None]
        here = self._rates(shape[:, cells], shared)
        normal = correlation * shared + (1 - correlation.square()).sqrt() * separate
        steps = log_level(self._rates(shape[:, neighbours], normal)) - log_level(here)
        found = steps.square().sum(dim=(1, 2)) / (here >= LIGHTEST_RAIN).sum().clamp(min=1)
        # Roughness falls with smoothing, so each interval counts as far as it is still too rough.
        too_rough = (found[:-1] - self.roughness) / (found[:-1] - found[1:]).clamp(min=1e-6)
        return tried[0] + too_rough.clamp(0, 1) @ tried.diff()
