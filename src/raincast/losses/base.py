"""What all losses share."""

from collections.abc import Mapping
from typing import ClassVar

import torch
from torch import Tensor, nn

from raincast.errors import ConfigError, require_count


class MaskedLoss(nn.Module):
    """Call with (prediction, target, rate).

    `rate` (batch, leads, y, x) is the observation in mm/h, with NaN for no data, and `target` is
    the same in the network's own units. `prediction` is like `target`; if the loss has
    `thresholds`, it is log-odds (batch, leads, thresholds, y, x). A `border` of that many cells
    is left out. With nothing to score, the loss is 0.
    """

    thresholds: tuple[float, ...] = ()
    # A loss of ensembles scores so many `members`, and has the model add fields of `noise`.
    members = 0
    noise: int | None = None
    # For a recursive model, the settings that its config leaves at null.
    suits_recursion: ClassVar[dict[str, float]] = {}

    def __init__(self, *, border: int = 0) -> None:
        super().__init__()
        require_count("loss.border", border, minimum=0)
        self.border = border

    def forward(self, prediction: Tensor, target: Tensor, rate: Tensor) -> Tensor:
        if 2 * self.border >= min(rate.shape[-2:]):
            raise ConfigError(
                f"loss.border={self.border} leaves nothing of {tuple(rate.shape[-2:])} cells. "
                "Lower it, or raise data.augment.crop."
            )
        inner = slice(self.border, -self.border or None)
        prediction, target, rate = (
            x[..., inner, inner].float() for x in (prediction, target, rate)
        )
        valid = rate.isfinite()
        # Sums over an image overflow in half precision.
        with torch.autocast(rate.device.type, enabled=False):
            return self.masked(prediction, target.where(valid, 0), rate.where(valid, 0), valid)

    def masked(self, prediction: Tensor, target: Tensor, rate: Tensor, valid: Tensor) -> Tensor:
        """The loss over the `valid` cells; `target` and `rate` are 0 in the others."""
        raise NotImplementedError


def masked_mean(values: Tensor, valid: Tensor) -> Tensor:
    return values.where(valid, 0).sum() / valid.sum().clamp(min=1)


class WeightedSum(MaskedLoss):
    """The sum of named `terms`, each times its entry in `weights`, or 1."""

    def __init__(
        self,
        *,
        terms: Mapping[str, MaskedLoss],
        weights: Mapping[str, float] | None = None,
        border: int = 0,
    ) -> None:
        super().__init__(border=border)
        self.terms, self.weights = nn.ModuleDict(terms), dict(weights or {})
        if unknown := self.weights.keys() - terms.keys():
            raise ConfigError(f"loss.weights names {sorted(unknown)}, which loss.terms lacks.")
        kinds = {(term.thresholds, term.members, term.noise) for term in terms.values()}
        if len(kinds) != 1:
            raise ConfigError(
                "loss.terms must all score rates, or all the same thresholds or members."
            )
        self.thresholds, self.members, self.noise = kinds.pop()

    def masked(self, prediction: Tensor, target: Tensor, rate: Tensor, valid: Tensor) -> Tensor:
        rate = rate.where(valid, torch.nan)
        parts = [
            self.weights.get(n, 1) * f(prediction, target, rate) for n, f in self.terms.items()
        ]
        return torch.stack(parts).sum()
