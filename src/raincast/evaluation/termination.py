"""What SIGTERM does to an evaluation."""

import logging
import signal
import threading
from typing import Any

from lightning import Callback, Trainer

from raincast.machine.signals import TERMINATED

log = logging.getLogger(__name__)


class Termination(Callback):
    """Makes SIGTERM end an evaluation as a failure, where Lightning would report success.

    Under submitit, SIGTERM only announces a pre-emption, and the job is requeued if it goes on.
    """

    def __init__(self) -> None:
        self.previous_handler, self.terminated = signal.getsignal(signal.SIGTERM), False

    def on_test_start(self, trainer: Trainer, module: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            note = lambda *_: setattr(self, "terminated", True)  # noqa: E731
            signal.signal(
                signal.SIGTERM,
                note if self.previous_handler == signal.SIG_DFL else self.previous_handler,
            )

    def on_test_batch_end(self, trainer: Trainer, *_: Any) -> None:  # type: ignore[override]
        if trainer.strategy.reduce_boolean_decision(self.terminated, all=False):
            log.error("Terminated before all cases were scored, so there are no scores.")
            raise SystemExit(TERMINATED)
