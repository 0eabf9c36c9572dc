"""The scores that training logs after each epoch."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from raincast.metrics.base import Case
from raincast.metrics.categorical import CSI
from raincast.metrics.continuous import MAE


class SourceScores(nn.Module):
    """The validation scores of one data source.

    Args:
        thresholds: Those of the CSI.
        steps: Number of lead times.
        border: Number of cells at each edge that are left out.
        of_rate: Whether the model gives a rate, and so has an MAE.
        further: Other metrics by name. Each is logged as the mean of all that it computes.
    """

    def __init__(
        self,
        thresholds: Sequence[float],
        steps: int,
        border: int,
        *,
        of_rate: bool,
        further: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.inner, self.of_rate = slice(border, -border or None), of_rate
        self.csi, self.mae, self.dry_mae = CSI(thresholds, steps), MAE(steps), MAE(steps)
        self.further: Any = nn.ModuleDict(further)
        self.loss_sums = torch.zeros(2, dtype=torch.float64)

    def names(self) -> list[str]:
        """Return the names of the scores."""
        names = ["loss", "score", "csi", *(f"csi_{level:g}" for level in self.csi.thresholds)]
        if self.of_rate:
            names.append("mae")
        return [*names, *self.further]

    def reset(self, device: torch.device) -> None:
        """Start a new validation on `device`."""
        for metric in (self.csi, self.mae, self.dry_mae, *self.further.values()):
            metric.reset()
        self.loss_sums = torch.zeros(2, dtype=torch.float64, device=device)

    def update(self, loss: Tensor, case: Case, weight: Tensor | float = 1) -> None:
        """Add one batch's forecasts, and its `loss` with a `weight`."""
        self.loss_sums += weight * torch.stack([loss, torch.ones_like(loss)])
        case = case.within(self.inner).padded_to(self.csi.steps)  # the model may give fewer leads
        for metric in (self.csi, self.mae, *self.further.values()):
            metric.score(case)
        self.dry_mae.update(torch.zeros_like(case.observed), case.observed)

    def values(self, loss_sums: Tensor) -> Tensor:
        """Return the scores in the order of `names`, given the `loss_sums` of all ranks."""
        csi = self.csi.compute().nanmean(dim=0)
        mae, dry_mae = (metric.compute().nanmean() for metric in (self.mae, self.dry_mae))
        score = guarded_csi(csi.nanmean(), mae, dry_mae) if self.of_rate else csi.nanmean()
        values = [loss_sums[0] / loss_sums[1], score, csi.nanmean(), *csi]
        if self.of_rate:
            values.append(mae)
        values += [metric.compute().nanmean() for metric in self.further.values()]
        return torch.stack(values).float()


def guarded_csi(csi: Tensor, mae: Tensor, dry_mae: Tensor) -> Tensor:
    """Divide the CSI by any factor by which the MAE exceeds that of a forecast of no rain.

    CSI alone favours a forecast of far too much rain, since that misses nothing.
    """
    return torch.where(mae > dry_mae, csi * dry_mae / mae, csi)
