"""Fit the noise of `Evolving`'s members on validation data, by gradient descent."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from raincast.losses.crps import crps_parts
from raincast.metrics.ensemble import squared_steps
from raincast.networks.ensemble import FourierModes, LeadDistribution, NoiseParameters, draw_members
from raincast.networks.masks import mask_like
from raincast.nowcasting.info import Resolution
from raincast.progress import with_progress

# The fit draws 4 members on a square of 144 cells, for up to 16 cases a source, 12 times each.
MEMBERS, SIDE, CASES, VISITS = 4, 144, 16, 12
BLOCK = 16  # the side in cells of the blocks whose totals and peaks are scored
# A roughness that is wrong by a factor of e costs as much as a CRPS that is 50% higher.
ROUGHNESS_WEIGHT = 1.5
# Keeps wavelengths on which the data says little near their neighbours.
SMOOTHNESS_WEIGHT = 0.003


class NoiseCase(NamedTuple):
    """One forecast, and what was `observed` as (leads, y, x), with NaN where it is not scored."""

    distributions: list[LeadDistribution]
    modes: FourierModes
    observed: Tensor


def wettest_square(
    leads: list[LeadDistribution], latest: Tensor, resolution: Resolution, observed: Tensor
) -> NoiseCase:
    """Cut a forecast down to its wettest square, which keeps the fit quick."""
    size = (min(SIDE, observed.shape[1]), min(SIDE, observed.shape[2]))
    wet = functional.avg_pool2d((observed[:1] > 0).float(), size, 4)[0]
    top, left = (4 * place for place in divmod(int(wet.argmax()), wet.shape[1]))
    cut = (..., slice(top, top + size[0]), slice(left, left + size[1]))
    leads = [LeadDistribution(x[0], *(field[cut].cpu().clone() for field in x[1:])) for x in leads]
    modes = FourierModes(latest[cut].cpu(), resolution[1:])
    return NoiseCase(leads, modes, mask_like(observed, latest)[cut].cpu())


def _errors(case: NoiseCase, noise: NoiseParameters) -> Tensor:
    """Return three CRPS, the members' roughness and the observed roughness.

    The CRPS is the fair one, of blocks' totals, peaks and means. Each roughness is given over all
    lead times and over the last two.
    """
    drawn = draw_members(iter(case.distributions), case.modes, noise, MEMBERS, centred=False)
    valid = case.observed.isfinite()
    fields = torch.cat([torch.stack(list(drawn), dim=1), case.observed[None]]).where(valid, 0)
    means = functional.avg_pool2d(fields, BLOCK, ceil_mode=True)
    scores = []
    for values in (means.mean(dim=1), functional.max_pool2d(fields, BLOCK, ceil_mode=True), means):
        error, spread = crps_parts(values[:-1], values[-1])
        scores.append((error - spread / (MEMBERS - 1)).mean())
    by_lead = squared_steps(fields, valid)
    roughness = torch.stack([by_lead.sum(dim=1), by_lead[:, -2:].sum(dim=1)], dim=1)
    return torch.cat([torch.stack(scores), roughness[:-1].mean(dim=0), roughness[-1]])


def best_noise(sources: Sequence[Sequence[NoiseCase]]) -> NoiseParameters:
    """Fit the noise. Each source's errors count relative to those of the unfitted noise."""
    sources, start = [x[:: -(-len(x) // CASES)] for x in sources], NoiseParameters.of(None)
    noise = NoiseParameters(*(value.clone().requires_grad_() for value in start))
    updates, optimizer = VISITS * max(map(len, sources)), torch.optim.Adam(noise, lr=0.08)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, updates)
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(0)
        unfitted = [torch.stack([_errors(c, start) for c in x]).mean(dim=0) + 1e-6 for x in sources]
        for update in with_progress(range(updates), "Fitting the noise", updates):
            optimizer.zero_grad()
            for cases, usual in zip(sources, unfitted, strict=True):
                errors = _errors(cases[update % len(cases)], noise)
                drawn, observed = errors[3:].view(2, 2) + 0.1 * usual[5:]
                misfit = (drawn / observed).log().square().mean()
                ((errors / usual)[:3].sum() + ROUGHNESS_WEIGHT * misfit).backward()
            changes = torch.stack([noise.power - start.power, noise.lifetime - start.lifetime])
            (SMOOTHNESS_WEIGHT * len(sources) * changes.diff().square().sum()).backward()
            optimizer.step()
            schedule.step()
    return noise
