"""The scores that training logs after each epoch."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from raincast.metrics import CSI, MAE


class SourceScores(nn.Module):
    """The validation scores of one data source, leaving out a `border` of cells."""

    def __init__(self, thresholds: Sequence[float], steps: int, border: int, *, of_rate: bool):
        super().__init__()
        self.inner, self.of_rate = slice(border, -border or None), of_rate
        self.csi, self.mae, self.dry_mae = CSI(thresholds, steps), MAE(steps), MAE(steps)
        self.loss_sums = torch.zeros(2, dtype=torch.float64)

    def names(self) -> list[str]:
        """Return the names of the scores."""
        names = ["loss", "score", "csi", *(f"csi_{level:g}" for level in self.csi.thresholds)]
        return [*names, "mae"] if self.of_rate else names

    def reset(self, device: torch.device) -> None:
        """Start a new validation on `device`."""
        for metric in (self.csi, self.mae, self.dry_mae):
            metric.reset()
        self.loss_sums = torch.zeros(2, dtype=torch.float64, device=device)

    def update(self, loss: Tensor, rate: Tensor, observed: Tensor) -> None:
        """Add one batch's `loss`, forecast `rate` and observation."""
        rate, observed = (fields[..., self.inner, self.inner] for fields in (rate, observed))
        # A model may turn out to have fewer lead times. The missing ones are not scored.
        missing = (0, 0, 0, 0, 0, self.csi.steps - rate.shape[1])
        rate, observed = (nn.functional.pad(x, missing, value=torch.nan) for x in (rate, observed))
        self.loss_sums += torch.stack([loss, torch.ones_like(loss)])
        self.csi.update(rate, observed)
        self.mae.update(rate, observed)
        self.dry_mae.update(torch.zeros_like(observed), observed)

    def values(self, loss_sums: Tensor) -> Tensor:
        """Return the scores in the order of `names`, given the `loss_sums` of all ranks."""
        csi = self.csi.compute().nanmean(dim=0)
        mae, dry_mae = (metric.compute().nanmean() for metric in (self.mae, self.dry_mae))
        score = guarded_csi(csi.nanmean(), mae, dry_mae) if self.of_rate else csi.nanmean()
        values = [loss_sums[0] / loss_sums[1], score, csi.nanmean(), *csi, mae]
        return torch.stack(values[: len(self.names())]).float()


def guarded_csi(csi: Tensor, mae: Tensor, dry_mae: Tensor) -> Tensor:
    """Divide the CSI by any factor by which the MAE exceeds that of a forecast of no rain.

    CSI alone favours a forecast of far too much rain, since that misses nothing.
    """
    return torch.where(mae > dry_mae, csi * dry_mae / mae, csi)
