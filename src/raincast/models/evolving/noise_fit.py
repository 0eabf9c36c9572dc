"""Fit the noise of `Evolving`'s members on validation data, by gradient descent."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from raincast.losses.crps import crps_parts
from raincast.metrics.ensemble import squared_steps
from raincast.networks.members import Distribution, Texture, Waves, members_of

CASES, SIDE, BLOCK, MEMBERS = 16, 144, 16, 4
VISITS = 12
# A roughness that is wrong by a factor of e costs as much as this share more of a CRPS.
ROUGHNESS_WEIGHT = 0.5


class Case(NamedTuple):
    """`observed` is (leads, y, x), with NaN where it is not scored."""

    distributions: list[Distribution]
    waves: Waves
    observed: Tensor

    @classmethod
    def of(
        cls, leads: list[Distribution], newest: Tensor, sides_km: tuple[float, float], seen: Tensor
    ) -> "Case":
        """Of the wettest square alone, which keeps the fit quick."""
        size = (min(SIDE, seen.shape[1]), min(SIDE, seen.shape[2]))
        wet = functional.avg_pool2d((seen[:1] > 0).float(), size, 4)[0]
        top, left = (4 * place for place in divmod(int(wet.argmax()), wet.shape[1]))
        cut = (..., slice(top, top + size[0]), slice(left, left + size[1]))
        parts = [Distribution(x[0], *(field[cut].cpu().clone() for field in x[1:])) for x in leads]
        return cls(parts, Waves(newest[cut].cpu(), sides_km), (seen + 0 * newest)[cut].cpu())


def _errors(case: Case, texture: Texture) -> Tensor:
    """The fair CRPS of blocks' totals, peaks and means; then the members' roughness and the true
    one, each over all leads and over the last."""
    drawn = members_of(iter(case.distributions), case.waves, texture, MEMBERS, balanced=False)
    valid = case.observed.isfinite()
    fields = torch.cat([torch.stack(list(drawn), dim=1), case.observed[None]]).where(valid, 0)
    means, peaks = (
        pool(fields, BLOCK, ceil_mode=True)
        for pool in (functional.avg_pool2d, functional.max_pool2d)
    )
    scores = []
    for values in (means.mean(dim=1), peaks, means):
        error, spread = crps_parts(values[:-1], values[-1])
        scores.append((error - spread / (MEMBERS - 1)).mean())
    by_lead = squared_steps(fields, valid)
    roughness = torch.stack([by_lead.sum(dim=1), by_lead[:, -2:].sum(dim=1)], dim=1)
    return torch.cat([torch.stack(scores), roughness[:-1].mean(dim=0), roughness[-1]])


def best_texture(sources: Sequence[Sequence[Case]]) -> Texture:
    """Each source counts alike, by its errors relative to those of the unfitted noise."""
    start = Texture.of(None)
    texture = Texture(*(value.clone().requires_grad_() for value in start))
    updates = VISITS * max(map(len, sources))
    optimizer = torch.optim.Adam(texture, lr=0.08)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, updates)
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(0)
        usual = [
            torch.stack([_errors(c, start) for c in own]).mean(dim=0) + 1e-6 for own in sources
        ]
        for update in range(updates):
            optimizer.zero_grad()
            for cases, scale in zip(sources, usual, strict=True):
                errors = _errors(cases[update % len(cases)], texture)
                own, true = errors[3:].view(2, 2) + 0.1 * scale[5:]
                rough = (own / true).log().square().mean()
                ((errors / scale)[:3].sum() + 3 * ROUGHNESS_WEIGHT * rough).backward()
            # Keeps wavelengths on which the data says little near their neighbours.
            bends = [
                (now - then).diff().square() for now, then in zip(texture[:2], start, strict=False)
            ]
            (0.003 * len(sources) * torch.cat(bends).sum()).backward()
            optimizer.step()
            schedule.step()
    return texture
