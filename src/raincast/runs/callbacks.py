"""The Lightning callbacks that every training run has."""

import time
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer

from raincast.models.divergence import is_logging_step, steps_done


class RunIdentity(Callback):
    """Puts the run's config and its W&B id into checkpoints.

    With the first, an evaluation can tell which runs are seeds of one model. With the second,
    resuming carries the W&B run on.
    """

    def __init__(self, settings: dict[str, Any], wandb_id: str | None) -> None:
        self.settings, self.wandb_id = settings, wandb_id

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        module.checkpoint_header.run = self.settings

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["wandb_id"] = self.wandb_id


class SeedEachRank(Callback):
    """Gives each rank its own dropout. Any earlier, DDP would seed them all alike again."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        torch.manual_seed(self.seed + 1_000_003 * trainer.global_rank)


class Vitals(Callback):
    """Logs the learning rate, the throughput and the number of parameters."""

    def __init__(self, batch_size: int) -> None:
        self.batch_size, self.batches, self.since = batch_size, 0, 0.0

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.batches, self.since = 0, time.monotonic()  # validation is not counted

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:  # type: ignore[override]
        self.batches += 1
        done = steps_done(trainer)
        if not (is_logging_step(trainer, done) or trainer.should_stop):
            return
        samples = self.batches * self.batch_size * trainer.world_size
        values = {
            "train/lr": float(trainer.optimizers[0].param_groups[0]["lr"]),
            "train/samples_per_s": samples / max(time.monotonic() - self.since, 1e-9),
            "parameters": sum(weights.numel() for weights in module.parameters()),
        }
        for logger in trainer.loggers:
            logger.log_metrics(values, done - 1)
        self.on_train_epoch_start(trainer, module)
