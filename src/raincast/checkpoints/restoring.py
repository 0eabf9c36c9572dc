"""Restore a training so that it goes on as if it had never stopped, with any changed settings."""

from collections.abc import Iterable
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping
from torch.optim.lr_scheduler import LambdaLR

from raincast.models.divergence import steps_done


class Restoring(Callback):
    """Corrects what Lightning restores from a checkpoint.

    Args:
        lr_factor: The factor by which the user has changed the learning rate.
        changed: Callbacks whose settings have changed. They start afresh, since their saved state
            could bring the old settings back.
    """

    def __init__(self, lr_factor: float = 1, changed: Iterable[Callback] = ()) -> None:
        self.lr_factor = lr_factor
        self.changed = list(changed)
        self.is_first_batch = True

    def on_load_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        for callback in self.changed:
            checkpoint["callbacks"].pop(callback.state_key, None)
        for optimizer in checkpoint["optimizer_states"]:
            for group in optimizer["param_groups"]:
                for key in group.keys() & {"lr", "initial_lr"}:
                    group[key] *= self.lr_factor
        for scheduler in checkpoint["lr_schedulers"]:
            for key in scheduler.keys() & {"base_lrs", "_last_lr"}:
                scheduler[key] = [rate * self.lr_factor for rate in scheduler[key]]

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        trainer.should_stop = has_stopped_early(trainer)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        # The saved rate is that of the schedule as long as it was then.
        for config in trainer.lr_scheduler_configs:
            if type(scheduler := config.scheduler) is LambdaLR:
                groups = scheduler.optimizer.param_groups
                for group, factor in zip(groups, scheduler.lr_lambdas, strict=True):
                    group["lr"] = group["initial_lr"] * factor(scheduler.last_epoch)

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:  # type: ignore[override]
        if self.is_first_batch:
            self.is_first_batch = False
            # Lightning counts a restart as a step of the logs, and skips its epoch's schedulers.
            trainer.fit_loop.epoch_loop._batches_that_stepped = steps_done(trainer)
            trainer.fit_loop._restarting = False


def has_stopped_early(trainer: Trainer) -> bool:
    """Say whether one of Lightning's EarlyStopping callbacks has ended the training."""
    stoppers = [x for x in trainer.early_stopping_callbacks if isinstance(x, EarlyStopping)]
    return any(stopper.stopping_reason.name != "NOT_STOPPED" for stopper in stoppers)
