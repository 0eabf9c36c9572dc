"""The signals with which a cluster announces the end of a job."""

import signal

# submitit requeues on the second, and its older releases on the first. Windows has neither.
REQUEUE_SIGNALS = [
    getattr(signal, name) for name in ("SIGUSR1", "SIGUSR2") if hasattr(signal, name)
]
TERMINATED = 128 + signal.SIGTERM
