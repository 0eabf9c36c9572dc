"""What SIGTERM does to an evaluation."""

import logging
import signal
import threading
from typing import Any

from lightning import Callback, Trainer

from raincast.signals import TERMINATED

log = logging.getLogger(__name__)


class Termination(Callback):
    """Lightning would end it as if all had gone well.

    Under submitit, SIGTERM only announces a pre-emption, and the job is requeued if it goes on.
    """

    def __init__(self) -> None:
        self.own, self.terminated = signal.getsignal(signal.SIGTERM), False

    def on_test_start(self, trainer: Trainer, module: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            note = lambda *_: setattr(self, "terminated", True)  # noqa: E731
            signal.signal(signal.SIGTERM, note if self.own == signal.SIG_DFL else self.own)

    def on_test_batch_end(self, trainer: Trainer, *_: Any) -> None:  # type: ignore[override]
        if trainer.strategy.reduce_boolean_decision(self.terminated, all=False):
            log.error("Terminated before all cases were scored, so there are no scores.")
            raise SystemExit(TERMINATED)
