"""The part of a model that trains it: its optimiser, and the guard on its loss."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning import LightningModule, Trainer
from torch import Tensor, nn
from torch.optim.lr_scheduler import OneCycleLR, ReduceLROnPlateau

from raincast.config.building import Spec, build, locate
from raincast.losses.base import WeightedSum
from raincast.models.divergence import NEVER, Divergence, is_logging_step, steps_done

PLAIN_OPTIMIZER = {"_target_": "torch.optim.Adam", "lr": 1e-4}


@dataclass
class TrainingSetup:
    """How a model is trained.

    Attributes:
        optimizer: The optimiser's settings.
        scheduler: Those of a scheduler or None. It is stepped after each batch, but
            ReduceLROnPlateau after each validation.
        loss: The loss that the model was given, or None.
        built: Which of "optimizer" and "scheduler" have been built from their settings.
        monitor: The validation score that ReduceLROnPlateau follows.
        mode: "max" if a higher score is better, and else "min".
        divergence: Notices a loss that is not finite.
        compiled: The model's `batch_loss` after `torch.compile`, which training then calls.
    """

    optimizer: Spec = field(default_factory=PLAIN_OPTIMIZER.copy)
    scheduler: Spec | None = None
    loss: Any = None
    built: set[str] = field(default_factory=set)
    divergence: Divergence = field(default_factory=Divergence)
    monitor: str = "val/score"
    mode: str = "max"
    compiled: Any = None

    def new_optimizer(self, parameters: Iterable[nn.Parameter]) -> torch.optim.Optimizer:
        """Build an optimiser for those of the `parameters` that are not frozen."""
        self.built.add("optimizer")
        trained = [parameter for parameter in parameters if parameter.requires_grad]
        spec = {**self.optimizer, "_partial_": False}
        # Lightning cannot clip the gradients of a fused optimiser, and these are nearly as fast.
        batched = (
            {"foreach": True} if trained and trained[0].is_cuda and "fused" not in spec else {}
        )
        return build(spec, params=trained, **batched)

    def configured(self, model: LightningModule) -> Any:
        """Return one optimiser with any scheduler, as Lightning's `configure_optimizers` does."""
        optimizer = self.new_optimizer(model.parameters())
        if not self.scheduler:
            return optimizer
        self.built.add("scheduler")
        spec = {**self.scheduler, "_partial_": False}
        if locate(spec.get("_target_")) is OneCycleLR and not spec.get("epochs"):
            spec.setdefault("total_steps", int(model.trainer.estimated_stepping_batches))
        if not self.follows_score:
            return [optimizer], [
                {"scheduler": build(spec, optimizer=optimizer), "interval": "step"}
            ]
        # Lightning only saves it. It would step it after epochs that had no validation too.
        scheduler = build(spec, optimizer=optimizer, mode=self.mode)
        return [optimizer], [{"scheduler": scheduler, "monitor": self.monitor, "frequency": NEVER}]

    @property
    def follows_score(self) -> bool:
        """Whether the scheduler is stepped by the validation score."""
        kind = self.scheduler and locate(self.scheduler.get("_target_"))
        return isinstance(kind, type) and issubclass(kind, ReduceLROnPlateau)

    def validated(self, trainer: Trainer) -> None:
        """Pass the score of a validation on to a scheduler that follows it."""
        if trainer.state.fn != "fit" or trainer.sanity_checking:
            return
        for config in trainer.lr_scheduler_configs:
            if config.frequency == NEVER:
                score = trainer.callback_metrics[self.monitor]
                if not score.isnan():
                    config.scheduler.step(float(score))  # type: ignore[arg-type]

    def guard(self, model: LightningModule, loss: Tensor) -> bool:
        """Note a `loss`. If Lightning logs this step, check all so far and return True."""
        trainer = model.trainer
        scaled = getattr(trainer.precision_plugin, "scaler", None) is not None
        self.divergence.note(loss, model.global_step, scaled=scaled)
        logs = is_logging_step(trainer, steps_done(trainer) + 1)
        if logs:
            self.divergence.check(trainer)
        return logs

    def logged(self, model: LightningModule, loss: Tensor) -> Tensor:
        """Guard and log the `loss` of a training step, and return it."""
        model.log("train/loss", loss)
        for name, value in self.loss.latest.items() if isinstance(self.loss, WeightedSum) else ():
            model.log(f"train/loss_{name}", value)
        if self.guard(model, loss):
            model.log("loss", loss, prog_bar=True, logger=False)  # the bar fetches what it shows
        return loss
