"""When training saves best.ckpt and last.ckpt."""

import logging
import math
import signal
import threading
import time
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer

from raincast.machine.signals import REQUEUE_SIGNALS, TERMINATED
from raincast.models.divergence import is_logging_step, steps_done

log = logging.getLogger(__name__)

BEST, LAST = "best.ckpt", "last.ckpt"


class Saving(Callback):
    """Saves last.ckpt and best.ckpt.

    It saves last.ckpt after each epoch, every `every_min` minutes and on signals, and best.ckpt
    whenever the validation score `monitor` improves.

    Without a validation score, best.ckpt is the final state. Lightning's own SIGTERM handler is
    replaced, since it talks to the other ranks from inside the signal, and can deadlock there.
    """

    def __init__(self, folder: Path, *, monitor: str, mode: str, every_min: float) -> None:
        self.folder, self.monitor, self.every_s = folder, monitor, every_min * 60
        self.sign = 1 if mode == "max" else -1
        self.best: float | None = None
        self.saved_step = -1
        self.received: set[int] = set()
        self.due = time.monotonic()
        # Under submitit, SIGTERM only announces a pre-emption, and another signal requeues the job.
        self.previous_handlers = {
            n: signal.getsignal(n) for n in (signal.SIGTERM, *REQUEUE_SIGNALS)
        }

    def state_dict(self) -> dict[str, Any]:
        return {"monitor": self.monitor, "best": self.best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict["monitor"] == self.monitor and (self.folder / BEST).exists():
            self.best = state_dict["best"]

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in self.previous_handlers:
                signal.signal(number, lambda number, _: self.received.add(number))

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:  # type: ignore[override]
        if 0 <= trainer.max_steps <= trainer.global_step:
            trainer.should_stop = True  # which makes Lightning validate in mid-epoch
        certain = trainer.is_last_batch or not self.every_s or self.saved_step < 0
        # Ranks that agreed after every step would wait for each other.
        if certain or trainer.world_size == 1 or is_logging_step(trainer, steps_done(trainer)):
            due = certain or bool(self.received) or time.monotonic() >= self.due
            if trainer.strategy.reduce_boolean_decision(due, all=False):
                self._save(trainer, LAST)
                self._follow_signals(trainer)

    def on_validation_batch_end(self, trainer: Trainer, *_: Any) -> None:  # type: ignore[override]
        if trainer.strategy.reduce_boolean_decision(bool(self.received), all=False):
            if self.saved_step != trainer.global_step:
                self._save(trainer, LAST)
            self._follow_signals(trainer)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        score = float(trainer.callback_metrics[self.monitor])
        better = not math.isnan(score) and (
            self.best is None or self.sign * (score - self.best) > 0
        )
        if trainer.strategy.broadcast(better):
            self.best = score
            self._save(trainer, BEST)
        self._save(trainer, LAST)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.strategy.broadcast(self.best is None):
            self._save(trainer, BEST)
        if self.saved_step != trainer.global_step:
            self._save(trainer, LAST)
        if threading.current_thread() is threading.main_thread():
            for number, handler in self.previous_handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def _save(self, trainer: Trainer, name: str) -> None:
        if setup := getattr(trainer.lightning_module, "training_setup", None):
            setup.divergence.check(trainer)
        trainer.save_checkpoint(self.folder / name)
        if name == LAST:
            self.saved_step = trainer.global_step
        self.due = time.monotonic() + self.every_s

    def _follow_signals(self, trainer: Trainer) -> None:
        """Now that the state is saved, pass each signal that any rank received to its handler."""
        for number, handler in self.previous_handlers.items():
            if not trainer.strategy.reduce_boolean_decision(number in self.received, all=False):
                continue
            self.received.discard(number)
            if callable(handler):
                handler(number, None)
            elif number == signal.SIGTERM and handler == signal.SIG_DFL:
                log.warning("Terminated. Carry on with resume=%s", self.folder / LAST)
                raise SystemExit(TERMINATED)
