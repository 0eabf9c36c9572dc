"""When training saves best.ckpt and last.ckpt."""

import math
import time
from functools import partial
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer

from raincast.machine.signals import Signals
from raincast.models.divergence import is_logging_step, steps_done

BEST, LAST = "best.ckpt", "last.ckpt"


class Saving(Callback):
    """Saves last.ckpt and best.ckpt.

    last.ckpt is saved around each validation, every `every_min` minutes and on signals, but only
    just before an optimiser's step begins. All that follows from the step before is then done, so
    a resumed run misses nothing. A validation that is interrupted is repeated with its step.

    best.ckpt is saved whenever the validation score `monitor` improves. Without a score, it is the
    final state.

    Attributes:
        best: The best score so far.
        is_outdated: Whether the next score replaces `best` in any case.
        validated_step: The step of the latest validation, or -1 if there has been none yet.
    """

    def __init__(self, folder: Path, *, monitor: str, mode: str, every_min: float) -> None:
        self.folder, self.monitor, self.every_s = folder, monitor, every_min * 60
        self.sign = 1 if mode == "max" else -1
        self.best: float | None = None
        self.is_outdated = False
        self.validated_step = -1
        self.is_due = True
        self.is_settled = False
        self.signals = Signals()
        self.due = time.monotonic()

    def state_dict(self) -> dict[str, Any]:
        return {"monitor": self.monitor, "best": self.best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict["monitor"] == self.monitor and (self.folder / BEST).exists():
            self.best = state_dict["best"]

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.signals.hold()

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, index: int) -> None:
        if index % trainer.accumulate_grad_batches or not trainer.global_step:
            return
        certain = self.is_due or not self.every_s or _may_validate_after(trainer, index)
        # Ranks that agreed after every step would wait for each other.
        if certain or trainer.world_size == 1 or is_logging_step(trainer, steps_done(trainer)):
            due = certain or bool(self.signals.received) or time.monotonic() >= self.due
            if trainer.strategy.reduce_boolean_decision(due, all=False):
                self._save(trainer, LAST)
                self._follow_signals(trainer)

    def on_validation_batch_end(self, trainer: Trainer, *_: Any) -> None:  # type: ignore[override]
        if trainer.strategy.reduce_boolean_decision(bool(self.signals.received), all=False):
            self._follow_signals(trainer)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        self.validated_step = trainer.global_step
        self.is_due = True
        score = float(trainer.callback_metrics[self.monitor])
        better = self.best is None or self.is_outdated or self.sign * (score - self.best) > 0
        if trainer.strategy.broadcast(better and not math.isnan(score)):
            self.best = score
            self.is_outdated = False
            self._save(trainer, BEST)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.strategy.broadcast(self.best is None):
            self._save(trainer, BEST)
        self._save(trainer, LAST)
        self.signals.release()
        self._follow_signals(trainer)

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["best_is_outdated"] = self.is_outdated
        if self.is_settled:
            _settle(checkpoint["loops"]["fit_loop"], trainer.num_training_batches)

    def on_load_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        self.is_outdated |= checkpoint.get("best_is_outdated", False)

    def _save(self, trainer: Trainer, name: str) -> None:
        if setup := getattr(trainer.lightning_module, "training_setup", None):
            setup.divergence.check(trainer)
        self.is_settled = name == LAST
        trainer.save_checkpoint(self.folder / name)
        self.is_settled = False
        if name == LAST:
            self.is_due = False
            self.due = time.monotonic() + self.every_s

    def _follow_signals(self, trainer: Trainer) -> None:
        """Now that the state is saved, pass each signal that any rank received to its handler."""
        on_any_rank = partial(trainer.strategy.reduce_boolean_decision, all=False)
        farewell = "Terminated. Run the same command with resume=auto to go on."
        self.signals.follow(on_any_rank, farewell=farewell)


def _may_validate_after(trainer: Trainer, index: int) -> bool:
    """Say whether a validation may follow the step that begins with the epoch's batch `index`."""
    batches = trainer.accumulate_grad_batches
    if index + batches >= trainer.num_training_batches:
        return True
    if 0 <= trainer.max_steps <= trainer.global_step + len(trainer.optimizers):
        return True
    if trainer.check_val_every_n_epoch is None:
        index = trainer.fit_loop.epoch_loop.total_batch_idx
    interval = trainer.val_check_batch
    return bool(interval and index % interval + batches >= interval)


def _settle(loop: dict[str, Any], epoch_batches: float) -> None:
    """Set the counters in the saved state of Lightning's `loop` to those between two batches."""
    batches, epochs = loop["epoch_loop.batch_progress"], loop["epoch_progress"]
    batches["is_last_batch"] = False
    for counts in (batches["total"], batches["current"]):
        counts["ready"] = counts["completed"]
    has_ended = epochs["total"]["completed"] == epochs["total"]["ready"]
    if has_ended and batches["current"]["completed"] >= epoch_batches:
        batches["current"] = dict.fromkeys(batches["current"], 0)
    elif has_ended:  # in the middle of an epoch, which a longer run takes up again
        for counts in (epochs["total"], epochs["current"]):
            counts["processed"] -= 1
            counts["completed"] -= 1
