"""The signals with which a cluster announces the end of a job."""

import multiprocessing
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
    if not hasattr(os, "setpgid"):  # Windows
        return
    if not hasattr(signal, "sigwaitinfo"):
        # macOS cannot tell who has sent a signal. Its launchers signal the process group.
        os.setpgid(0, 0)
        return
    # Not os.getppid(), which names the fork server if there is one.
    parent = multiprocessing.parent_process()

    def wait() -> None:
        while parent and signal.sigwaitinfo({signal.SIGTERM}).si_pid != parent.pid:
            pass
        os._exit(0)

    signal.signal(signal.SIGTERM, lambda *_: signal.alarm(WORKER_GRACE_S))
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    threading.Thread(target=wait, daemon=True).start()
