"""The signals with which a cluster announces the end of a job."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from functools import cache, partial
from multiprocessing.connection import Connection, wait
from multiprocessing.util import Finalize

log = logging.getLogger(__name__)

# submitit requeues on the second, and its older releases on the first. Windows has neither.
REQUEUE_SIGNALS = [
    getattr(signal, name) for name in ("SIGUSR1", "SIGUSR2") if hasattr(signal, name)
]
TERMINATED = 128 + signal.SIGTERM
# A worker that outlives a SIGTERM by so long has lost its parent's attention, and ends itself.
WORKER_GRACE_S = 120


class Signals:
    """Holds back SIGTERM and the requeue signals, so that the work can first be saved.

    Lightning's own handler talks to the other ranks from inside the signal, and can deadlock.
    Under submitit, SIGTERM only announces a pre-emption, and another signal requeues the job.

    Attributes:
        received: The signals that have come and not been followed yet.
    """

    def __init__(self) -> None:
        self.received: set[int] = set()
        numbers = [signal.SIGTERM, *REQUEUE_SIGNALS]
        is_main = threading.current_thread() is threading.main_thread()
        self.handlers = {number: signal.getsignal(number) for number in numbers if is_main}

    def hold(self, react: Callable[[], object] = lambda: None) -> None:
        """From now on, only note each signal and `react` to it."""

        def note(number: int, _: object) -> None:
            self.received.add(number)
            react()

        for number in self.handlers:
            signal.signal(number, note)

    def release(self) -> None:
        """Give the signals back to the handlers that they had when this object was made."""
        for number, handler in self.handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)

    def follow(self, agreed: Callable[[bool], bool] = bool, *, farewell: str = "") -> None:
        """Pass each received signal to its handler. If SIGTERM has none, log `farewell` and exit.

        `agreed` turns this rank's answer into that of all ranks.
        """
        for number, handler in self.handlers.items():
            if not agreed(number in self.received):
                continue
            self.received.discard(number)
            if callable(handler):
                handler(number, None)
            elif number == signal.SIGTERM and handler == signal.SIG_DFL:
                if farewell:
                    log.warning(farewell)
                raise SystemExit(TERMINATED)


def worker_setup() -> Callable[[int], None]:
    """Return the `worker_init_fn` with which loader workers outlive SIGTERM, but not this process.

    torchrun, Slurm and systemd signal every process of a job. If the workers died of that, torch
    would raise in the training process before it has saved. Python ends its workers by the same
    signal, and a process with several threads cannot reliably tell who sent it. So the workers
    are told of this process's exit through a pipe.
    """
    return partial(_outlive_sigterm, _exit_notice(os.getpid()))


@cache
def _exit_notice(pid: int) -> Connection:
    """Return a pipe that becomes readable at exit. By its `pid`, a forked process gets its own."""
    reader, writer = multiprocessing.Pipe(duplex=False)
    # Unlike atexit, this also runs in a process that multiprocessing has started.
    Finalize(None, writer.send, (pid,), exitpriority=0)
    return reader


def _outlive_sigterm(exit_notice: Connection, worker: int) -> None:
    parent = multiprocessing.parent_process()
    if parent is None or not hasattr(signal, "alarm"):  # Windows has no such signals
        return

    def end_with_parent() -> None:
        wait([exit_notice, parent.sentinel])
        os._exit(0)

    signal.signal(signal.SIGTERM, lambda *_: signal.alarm(WORKER_GRACE_S))
    threading.Thread(target=end_with_parent, daemon=True).start()
