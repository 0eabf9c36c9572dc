"""The base of all losses, and a weighted sum of them."""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from raincast.config.building import inherit_arguments
from raincast.errors import ConfigError, require_count
from raincast.networks.precision import float32


class MaskedLoss(nn.Module):
    """The base of a loss. Implement `masked`; with nothing to score, the loss is 0.

    Args:
        border: Number of cells at each edge that are left out.

    Attributes:
        thresholds: The rates in mm/h whose exceedance the loss scores, if it scores probabilities.
        members: The number of ensemble members that it scores, if it scores ensembles.
        noise: The number of random fields that the model then mixes into its inputs.
        suits_recursion: Defaults for the settings that an autoregressive model's config leaves
            null.
    """

    thresholds: tuple[float, ...] = ()
    members = 0
    noise: int | None = None
    suits_recursion: ClassVar[dict[str, float]] = {}

    def __init__(self, *, border: int = 0) -> None:
        super().__init__()
        require_count("loss.border", border, minimum=0)
        self.border = border

    def __init_subclass__(cls, **options: Any) -> None:
        inherit_arguments(cls)
        super().__init_subclass__(**options)

    def forward(self, prediction: Tensor, target: Tensor, rate: Tensor) -> Tensor:
        """Return the loss as a scalar.

        Args:
            prediction: The network's output as (batch, leads, y, x). For a loss with `thresholds`,
                it is log-odds as (batch, leads, thresholds, y, x).
            target: The observation in the network's units, as (batch, leads, y, x).
            rate: The observation in mm/h, with NaN for no data.

        Raises:
            ConfigError: The border leaves no cell.
        """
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
        with float32(rate.device):
            return self.masked(prediction, target.where(valid, 0), rate.where(valid, 0), valid)

    def masked(self, prediction: Tensor, target: Tensor, rate: Tensor, valid: Tensor) -> Tensor:
        """Return the loss over the valid cells.

        Args:
            prediction: As for `forward`, without the border.
            target: The observation in the network's units, with 0 where it is not valid.
            rate: The observation in mm/h, likewise.
            valid: Where there is an observation.
        """
        raise NotImplementedError


def masked_mean(values: Tensor, valid: Tensor) -> Tensor:
    """Return the mean of `values` where they are `valid`, or 0 if none is."""
    return values.where(valid, 0).sum() / valid.sum().clamp(min=1)


class WeightedSum(MaskedLoss):
    """A weighted sum of losses that all score the same kind of output.

    Args:
        terms: The losses, by name.
        weights: Each term's weight, by name; by default 1.
        border: Number of cells at each edge that are left out.
    """

    def __init__(
        self,
        *,
        terms: Mapping[str, MaskedLoss],
        weights: Mapping[str, float] | None = None,
        border: int = 0,
    ) -> None:
        super().__init__(border=border)
        self.latest: dict[str, Tensor] = {}  # each term before its weight, for the log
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
        values = {name: term(prediction, target, rate) for name, term in self.terms.items()}
        self.latest = {name: value.detach() for name, value in values.items()}
        return torch.stack([self.weights.get(name, 1) * x for name, x in values.items()]).sum()
