"""The signals with which a cluster announces the end of a job."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from functools import cache, partial
from multiprocessing.connection import Connection, wait
from multiprocessing.util import Finalize

# submitit requeues on the second, and its older releases on the first. Windows has neither.
REQUEUE_SIGNALS = [
    getattr(signal, name) for name in ("SIGUSR1", "SIGUSR2") if hasattr(signal, name)
]
TERMINATED = 128 + signal.SIGTERM
# A worker that outlives a SIGTERM by so long has lost its parent's attention, and ends itself.
WORKER_GRACE_S = 120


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
