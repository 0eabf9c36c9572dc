"""The Lightning callbacks that every training run has."""

import logging
import math
import random
import time
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from torch.utils.data import default_collate

from raincast.data.periods import frames_digest
from raincast.data.sequences import Sequences
from raincast.models.calling import evaluating, seeded
from raincast.models.divergence import is_logging_step, steps_done

log = logging.getLogger(__name__)

TIMED_STEPS = 5


class RunIdentity(Callback):
    """Puts the run's config, its W&B id, digests of its data and its start's scores in checkpoints.

    With the first, an evaluation can tell which runs are seeds of one model. With the others,
    resuming carries the W&B run on, notices data that has changed, and needs no starting weights.
    """

    def __init__(self, settings: dict[str, Any], wandb_id: str | None) -> None:
        self.settings, self.wandb_id = settings, wandb_id
        self.digests: dict[str, str] = {}
        self.start_scores: dict[str, list[float]] = {}

    def on_fit_start(self, trainer: Any, module: Any) -> None:
        module.checkpoint_header.run = self.settings
        sources = trainer.datamodule.sources
        self.digests = {part: frames_digest(sources, part) for part in ("train", "validation")}

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["wandb_id"] = self.wandb_id
        checkpoint["data_digests"] = self.digests
        checkpoint["start_scores"] = self.start_scores


class SeedEachRank(Callback):
    """Seeds each batch on each rank, so that dropout and noise do not depend on a restart."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._seed(trainer, 0)  # any earlier, DDP would seed all ranks alike again

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:  # type: ignore[override]
        self._seed(trainer, trainer.fit_loop.epoch_loop.total_batch_idx + 1)

    def _seed(self, trainer: Trainer, batch: int) -> None:
        (seed,) = np.random.SeedSequence([self.seed, trainer.global_rank, batch]).generate_state(1)
        for seed_library in (torch.manual_seed, np.random.seed, random.seed):
            seed_library(int(seed))


class FinalValidation(Callback):
    """Validates the last step, wherever it falls. It must be the Trainer's last callback."""

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:  # type: ignore[override]
        if is_at_end(trainer):
            trainer.should_stop = True  # which makes Lightning validate in mid-epoch
        if trainer.should_stop and trainer.check_val_every_n_epoch:
            trainer.check_val_every_n_epoch = 1


class Vitals(Callback):
    """Logs the learning rate, the throughput and the number of parameters."""

    def __init__(self, batch_size: int) -> None:
        self.batch_size, self.batches, self.since = batch_size, 0, time.monotonic()

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.batches, self.since = 0, time.monotonic()  # validation is not counted

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:  # type: ignore[override]
        self.batches += 1
        done = steps_done(trainer)
        is_accumulating = trainer.fit_loop._should_accumulate()
        if is_accumulating or not (is_logging_step(trainer, done) or is_at_end(trainer)):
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


def is_at_end(trainer: Trainer) -> bool:
    """Say whether the training has done all its steps or epochs."""
    epochs = trainer.current_epoch + 1 if trainer.is_last_batch else trainer.current_epoch
    has_all_epochs = trainer.max_epochs is not None and 0 <= trainer.max_epochs <= epochs
    return has_all_epochs or 0 <= trainer.max_steps <= trainer.global_step


class Tf32(Callback):
    """Lets a GPU round float32 matrix products to TF32 in training steps, and nowhere else."""

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:  # type: ignore[override]
        torch.backends.cuda.matmul.allow_tf32 = trainer.strategy.root_device.type == "cuda"

    def on_train_batch_end(self, *_: Any) -> None:  # type: ignore[override]
        torch.backends.cuda.matmul.allow_tf32 = False


class ValidationCost(Callback):
    """Says after the first few steps how much of a training's time validation will take."""

    def __init__(self) -> None:
        self.seconds: list[float] = []

    def on_train_batch_start(self, *_: Any) -> None:  # type: ignore[override]
        self.began = time.monotonic()

    def on_train_batch_end(self, trainer: Any, model: Any, outputs: Any, *_: Any) -> None:  # type: ignore[override]
        if len(self.seconds) >= TIMED_STEPS or not trainer.is_global_zero:
            return
        next(model.parameters()).sum().item()  # waits for the device
        self.seconds.append(time.monotonic() - self.began)
        if len(self.seconds) < TIMED_STEPS and not is_at_end(trainer):
            return
        batches = int(trainer.val_check_batch or 1) * (trainer.check_val_every_n_epoch or 1)
        batches = min(batches, trainer.estimated_stepping_batches * trainer.accumulate_grad_batches)
        cases = trainer.datamodule.validation_sequences()
        count = sum(map(len, cases))
        if isinstance(trainer.limit_val_batches, int):
            count = min(count, trainer.limit_val_batches * trainer.world_size)
        else:
            count = round(count * trainer.limit_val_batches)
        cells = [math.prod(part.grid.shape) for part in cases]
        smallest = int(np.argmin(cells))
        per_cell = _validation_seconds(trainer, model, cases[smallest]) / cells[smallest]
        seconds = (
            per_cell * np.average(cells, weights=list(map(len, cases))) * count / trainer.world_size
        )
        log.info(
            "Validation will take about %.0f%% of the time: %.0f s for %d cases, every %d batches. "
            "data.validation_cases and data.samples_per_epoch change that.",
            *(100 * seconds / (seconds + batches * min(self.seconds)), seconds, count, batches),
        )


def _validation_seconds(trainer: Trainer, model: Any, cases: Sequences) -> float:
    """Time one case. The scores that it adds to are reset before each validation."""
    with (
        torch.no_grad(),
        evaluating(model),
        seeded(0, model.device),
        trainer.precision_plugin.val_step_context(),
    ):
        model.on_validation_epoch_start()
        began = time.monotonic()
        batch = trainer.strategy.batch_to_device(default_collate([cases[0]]))
        model.validation_scores.update(model, batch, seed=0)
        return time.monotonic() - began
