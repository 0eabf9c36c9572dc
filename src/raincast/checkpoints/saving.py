"""When training saves best.ckpt and last.ckpt."""

import logging
import math
import signal
import threading
import time
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer

log = logging.getLogger(__name__)

BEST, LAST = "best.ckpt", "last.ckpt"


class Saving(Callback):
    """last.ckpt after each epoch, every `every_min` and on SIGTERM; best.ckpt by `monitor`.

    Without a validation score, best.ckpt is the final state. Lightning's own SIGTERM handler is
    replaced, since it talks to the other ranks from inside the signal, and can deadlock there.
    """

    def __init__(self, folder: Path, *, monitor: str, mode: str, every_min: float) -> None:
        self.folder, self.monitor, self.every_s = folder, monitor, every_min * 60
        self.sign = 1 if mode == "max" else -1
        self.best: float | None = None
        self.saved_step = -1
        self.terminated = False
        self.due = time.monotonic()
        # Under submitit, SIGTERM only announces a pre-emption; the job is requeued if it goes on.
        self.stop_when_terminated = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL

    def state_dict(self) -> dict[str, Any]:
        return {"monitor": self.monitor, "best": self.best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict["monitor"] == self.monitor and (self.folder / BEST).exists():
            self.best = state_dict["best"]

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, lambda *_: setattr(self, "terminated", True))

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:  # type: ignore[override]
        if trainer.global_step == trainer.max_steps:
            trainer.should_stop = True  # which makes Lightning validate in mid-epoch
        due = self.terminated or time.monotonic() >= self.due or trainer.is_last_batch
        if _on_any_rank(trainer, due):
            self._save(trainer, LAST)
            self._stop_if_terminated(trainer)

    def on_validation_batch_end(self, trainer: Trainer, *_: Any) -> None:  # type: ignore[override]
        self._stop_if_terminated(trainer)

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

    def _save(self, trainer: Trainer, name: str) -> None:
        trainer.save_checkpoint(self.folder / name)
        if name == LAST:
            self.saved_step = trainer.global_step
        self.due = time.monotonic() + self.every_s

    def _stop_if_terminated(self, trainer: Trainer) -> None:
        if _on_any_rank(trainer, self.terminated) and self.stop_when_terminated:
            log.warning("Terminated. Carry on with resume=%s", self.folder / LAST)
            raise SystemExit(128 + signal.SIGTERM)
        self.terminated = self.terminated and self.stop_when_terminated


def _on_any_rank(trainer: Trainer, flag: bool) -> bool:
    return trainer.strategy.reduce_boolean_decision(flag, all=False)
