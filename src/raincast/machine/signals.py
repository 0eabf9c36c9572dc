"""The signals with which a cluster announces the end of a job."""

import os
import signal
import threading

# submitit requeues on the second, and its older releases on the first. Windows has neither.
REQUEUE_SIGNALS = [
    getattr(signal, name) for name in ("SIGUSR1", "SIGUSR2") if hasattr(signal, name)
]
TERMINATED = 128 + signal.SIGTERM
# A worker that outlives a SIGTERM by so long has lost its parent's attention, and ends itself.
WORKER_GRACE_S = 120


def leave_sigterm_to_parent(worker: int) -> None:
    """Make a loader `worker` obey SIGTERM only from its parent.

    torchrun, Slurm and systemd signal every process of a job. If the workers died of that, torch
    would raise in the training process before it has saved.
    """
    if not hasattr(signal, "alarm"):  # Windows
        return
    signal.signal(signal.SIGTERM, lambda *_: signal.alarm(WORKER_GRACE_S))
    if not hasattr(signal, "sigwaitinfo"):  # macOS cannot tell who has sent a signal
        return

    def wait() -> None:
        while signal.sigwaitinfo({signal.SIGTERM}).si_pid != os.getppid():
            pass
        os._exit(0)

    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    threading.Thread(target=wait, daemon=True).start()
