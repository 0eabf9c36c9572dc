"""Fit the noise of `Evolving`'s members on validation data, by gradient descent."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from raincast.losses.crps import crps_parts
from raincast.machine.progress import with_progress
from raincast.metrics.ensemble import squared_steps
from raincast.models.evolving.ensemble import Ensemble, LeadDistribution
from raincast.models.evolving.noise import NoiseParameters
from raincast.models.evolving.texture import Texture
from raincast.networks.masks import mask_like
from raincast.nowcasting.info import Resolution

# The fit draws 4 independent members on a square of 144 cells, for up to 16 cases a source.
MEMBERS, SIDE, CASES, VISITS = 4, 144, 16, 6
USUAL_MEMBERS = 20  # the size of the ensemble whose roughness is made right
BLOCK = 16  # the side in cells of the blocks whose means and peaks are scored
# Totals are taken over this period, and over boxes of so many cells a side.
PERIOD_MIN, BOX = 60, 8
# The part of a total above this depth counts so many times as much as the part below it.
TAIL_MM, TAIL_WEIGHT = 5.0, 10.0
TOTALS_WEIGHT = 3.0  # beside 1 for the means and 1 for the peaks
# The values that are named here are not fitted, but were chosen on validation data.
START = NoiseParameters.of(None)._replace(
    elongation=torch.tensor(0.5),
    motion_smoothing_km=torch.tensor(60.0),
    persistent_fraction=torch.tensor(0.2),
)
BY_GRADIENT = ("power", "lifetime", "following", "tilt", "ceiling")
# A roughness that is wrong by a factor of e costs as much as a CRPS that is 50% higher.
ROUGHNESS_WEIGHT = 1.5
# Keeps wavelengths on which the data says little near their neighbours.
SMOOTHNESS_WEIGHT = 0.003


class NoiseCase(NamedTuple):
    """One forecast, and what was `observed` as (leads, y, x), with NaN where it is not scored."""

    distributions: list[LeadDistribution]
    latest: Tensor
    texture: Texture
    observed: Tensor


def wettest_square(
    leads: list[LeadDistribution], latest: Tensor, resolution: Resolution, observed: Tensor
) -> NoiseCase:
    """Cut a forecast down to its wettest square, which keeps the fit quick."""
    size = (min(SIDE, observed.shape[1]), min(SIDE, observed.shape[2]))
    # By the latest frame, since a choice by the outcome would reward too much rain.
    wet = functional.avg_pool2d(latest.nan_to_num()[None], size, 4)[0]
    top, left = (4 * place for place in divmod(int(wet.argmax()), wet.shape[1]))
    cut = (..., slice(top, top + size[0]), slice(left, left + size[1]))
    leads = [LeadDistribution(x[0], *(field[cut].cpu().clone() for field in x[1:])) for x in leads]
    latest, observed = latest[cut].cpu(), observed[cut].cpu()
    return NoiseCase(leads, latest, Texture.of(latest, resolution[1:]), mask_like(observed, latest))


def _errors(
    case: NoiseCase, noise: NoiseParameters, count: int = MEMBERS, *, balanced: bool = False
) -> Tensor:
    """Return three CRPS, the members' roughness and the observed roughness.

    The CRPS is the fair one, of boxes' tail-weighted totals, and of blocks' peaks and means. Each
    roughness is given over all lead times and over the last two.
    """
    ensemble = Ensemble(case.latest, case.texture, noise, count, balanced=balanced)
    drawn = map(ensemble.draw, case.distributions)
    valid = case.observed.isfinite()
    fields = torch.cat([torch.stack(list(drawn), dim=1), case.observed[None]]).where(valid, 0)
    hours = case.distributions[-1].lead_min / 60
    totals = functional.avg_pool2d(fields.mean(dim=1) * hours, BOX, ceil_mode=True)
    weighted = totals + (TAIL_WEIGHT - 1) * (totals - TAIL_MM).relu()
    peaks = functional.max_pool2d(fields, BLOCK, ceil_mode=True)
    means = functional.avg_pool2d(fields, BLOCK, ceil_mode=True)
    scores = []
    for values in (weighted, peaks, means):
        error, spread = crps_parts(values[:-1], values[-1])
        scores.append((error - spread / (count - 1)).mean())
    by_lead = squared_steps(fields, valid)
    roughness = torch.stack([by_lead.sum(dim=1), by_lead[:, -2:].sum(dim=1)], dim=1)
    return torch.cat([torch.stack(scores), roughness[:-1].mean(dim=0), roughness[-1]])


def best_noise(sources: Sequence[Sequence[NoiseCase]]) -> NoiseParameters:
    """Fit the noise's spectrum and lifetimes, and then the members' roughness."""
    sources = [cases[:: math.ceil(len(cases) / CASES)] for cases in sources]
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        noise = _best_spectrum(sources, START._replace(roughness=torch.tensor(0.0)))
        noise = noise._replace(roughness=START.roughness)
        as_used = partial(_errors, noise=noise, count=USUAL_MEMBERS, balanced=True)
        sums = [torch.stack([as_used(case) for case in cases]).sum(dim=0) for cases in sources]
    drawn, observed = (torch.stack(sums)[:, 3:] + 1e-6).split(2, dim=1)
    return noise._replace(roughness=(observed / drawn).log().mean().exp().clamp(0.5, 2))


@torch.enable_grad()
def _best_spectrum(
    sources: Sequence[Sequence[NoiseCase]], start: NoiseParameters
) -> NoiseParameters:
    """Descend from `start`. Each source's errors count relative to those that it has there."""
    fitted = {name: getattr(start, name).clone().requires_grad_() for name in BY_GRADIENT}
    noise, optimizer = start._replace(**fitted), torch.optim.Adam(fitted.values(), lr=0.08)
    updates = VISITS * max(map(len, sources))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, updates)
    unfitted = [torch.stack([_errors(c, start) for c in x]).mean(dim=0) + 1e-6 for x in sources]
    for update in with_progress(range(updates), "Fitting the noise", updates):
        optimizer.zero_grad()
        for cases, usual in zip(sources, unfitted, strict=True):
            errors = _errors(cases[update % len(cases)], noise)
            drawn, observed = errors[3:].view(2, 2) + 0.1 * usual[5:]
            misfit = (drawn / observed).log().square().mean()
            totals, peaks, means = (errors / usual)[:3]
            (TOTALS_WEIGHT * totals + peaks + means + ROUGHNESS_WEIGHT * misfit).backward()
        changes = torch.stack([noise.power - start.power, noise.lifetime - start.lifetime])
        (SMOOTHNESS_WEIGHT * len(sources) * changes.diff().square().sum()).backward()
        optimizer.step()
        schedule.step()
    return NoiseParameters(*(value.detach() for value in noise))
