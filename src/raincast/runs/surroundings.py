"""Leave the process as it was, for a caller in a notebook or an application."""

import logging
import os
import random
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

LOGGERS = ("raincast", "lightning.pytorch", "lightning.fabric")
# Set by Lightning's seeding and for W&B's client.
VARIABLES = ("PL_GLOBAL_SEED", "PL_SEED_WORKERS", "WANDB_ERROR_REPORTING")


@contextmanager
def restored_afterwards() -> Iterator[None]:
    """Restore log levels, warning filters, signal handlers, variables, random states and tuning."""
    import torch

    levels = {name: logging.getLogger(name).level for name in LOGGERS}
    handlers = {number: signal.getsignal(number) for number in signal.valid_signals()}
    variables = {name: os.environ[name] for name in VARIABLES if name in os.environ}
    tuning = torch.backends.cudnn.benchmark, torch.backends.cuda.matmul.allow_tf32
    states = random.getstate(), np.random.get_state()
    # run.log takes what this logger lets through.
    logging.getLogger("raincast").setLevel(levels["raincast"] or logging.INFO)
    try:
        with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
            yield
    finally:
        torch.backends.cudnn.benchmark, torch.backends.cuda.matmul.allow_tf32 = tuning
        random.setstate(states[0])
        np.random.set_state(states[1])
        for name in VARIABLES:
            os.environ.pop(name, None)
        os.environ.update(variables)
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
        if threading.current_thread() is threading.main_thread():
            for number, handler in handlers.items():
                if handler is not None and signal.getsignal(number) != handler:
                    signal.signal(number, handler)
