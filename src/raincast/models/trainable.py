"""What all models with weights share: training, validation and their part of a checkpoint."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from raincast.building import Spec, build
from raincast.errors import ConfigError, RaincastError
from raincast.losses import MaskedLoss
from raincast.metrics import CSI, MAE
from raincast.metrics.base import THRESHOLDS
from raincast.models.base import Nowcaster

FORMAT_VERSION = 1
CHECKPOINT_KEY = "raincast"


class Trainable(Nowcaster):
    """`settings` are the plain arguments that rebuild the model; `prepare` readies it to train."""

    network: nn.Module
    loss: MaskedLoss
    # How many future frames a training sequence needs.
    train_steps: int

    def __init__(self, settings: Mapping[str, Any]) -> None:
        super().__init__()
        self.settings = dict(settings)
        self.step_min, self.cell_km = settings["step_min"], settings["cell_km"]

    def objective(self, past: Tensor, future: Tensor) -> Tensor:
        """The loss on a batch in mm/h."""
        raise NotImplementedError

    def prepare(
        self,
        loss: MaskedLoss,
        optimizer: Spec,
        scheduler: Spec | None = None,
        *,
        validation_steps: int = 1,
        border: int = 0,
    ) -> None:
        """Refuses a loss that does not fit the output. `border` is left out of the scores."""
        if tuple(loss.thresholds) != self.thresholds:
            raise ConfigError(
                f"The model predicts {_describe(self.thresholds)}, but the loss scores "
                f"{_describe(loss.thresholds)}. Choose another loss= or model=."
            )
        self.loss, self.optimizer_spec, self.scheduler_spec = loss, optimizer, scheduler
        self.inner = slice(border, -border or None)
        self.csi = CSI(THRESHOLDS if self.gives_rate else self.thresholds, validation_steps)
        self.mae, self.dry_mae = MAE(validation_steps), MAE(validation_steps)

    def score_names(self) -> list[str]:
        """What validation logs."""
        names = ["val/loss", "val/score", "val/csi"]
        names += [f"val/csi_{level:g}" for level in self.csi.thresholds]
        return [*names, "val/mae"] if self.gives_rate else names

    def training_step(self, batch: dict[str, Tensor], index: int) -> Tensor:
        loss = self.objective(batch["past"], batch["future"])
        # All ranks must stop together, or the others would wait for ever.
        if not self.trainer.strategy.reduce_boolean_decision(bool(loss.isfinite())):
            raise RaincastError(
                f"The loss is not finite at step {self.global_step}, so training stopped; the "
                "last good checkpoint is kept. Resume with a lower optimizer.lr, or set "
                "trainer.gradient_clip_val."
            )
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def on_validation_epoch_start(self) -> None:
        for metric in (self.csi, self.mae, self.dry_mae):
            metric.reset()
        self.loss_sums = torch.zeros(2, dtype=torch.float64, device=self.device)

    def validation_step(self, batch: dict[str, Tensor], index: int) -> None:
        past, future = batch["past"], batch["future"]
        loss = self.objective(past, future[:, : self.train_steps])
        rate = self(past, self.csi.steps).rate
        observed = future[:, : self.csi.steps, self.inner, self.inner]
        if not batch["counted"].all():
            observed = torch.full_like(observed, torch.nan)
        self.loss_sums += torch.stack([loss, torch.ones_like(loss)]) * batch["counted"].all()
        for metric in (self.csi, self.mae):
            metric.update(rate[..., self.inner, self.inner], observed)
        self.dry_mae.update(torch.zeros_like(observed), observed)

    def on_validation_epoch_end(self) -> None:
        total, cases = self.trainer.strategy.reduce(self.loss_sums, reduce_op="sum")
        csi = self.csi.compute().nanmean(dim=0)
        mae, dry_mae = (metric.compute().nanmean() for metric in (self.mae, self.dry_mae))
        score = guarded_csi(csi.nanmean(), mae, dry_mae) if self.gives_rate else csi.nanmean()
        scores = (total / cases, score, csi.nanmean(), *csi, mae)
        for name, value in zip(self.score_names(), scores, strict=False):
            self.log(name, value.float(), prog_bar="_" not in name, sync_dist=True)

    def configure_optimizers(self) -> Any:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        optimizer = build({**self.optimizer_spec, "_partial_": False}, params=parameters)
        if not self.scheduler_spec:
            return optimizer
        scheduler = build({**self.scheduler_spec, "_partial_": False}, optimizer=optimizer)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    def description(self) -> dict[str, Any]:
        """Plain values from which `raincast.load` rebuilds this model."""
        target = f"{type(self).__module__}.{type(self).__qualname__}"
        model = {"_target_": target, "_recursive_": False, **self.settings}
        return {"format_version": FORMAT_VERSION, "label": self.label, "model": model}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = self.description()


def guarded_csi(csi: Tensor, mae: Tensor, dry_mae: Tensor) -> Tensor:
    """The CSI, divided by the factor by which the MAE exceeds that of a forecast of no rain.

    CSI alone favours a recursion that grows rain without bound, since that misses nothing.
    """
    return torch.where(mae > dry_mae, csi * dry_mae / mae, csi)


def _describe(thresholds: tuple[float, ...]) -> str:
    return f"the probability of reaching {list(thresholds)} mm/h" if thresholds else "a rain rate"
