"""Do a run's work here, or in a process of its own if it needs several devices.

Lightning starts the other ranks by repeating the command line. In a sweep or a notebook that would
repeat far too much, so such work gets a command line that does only itself.
"""

import logging
import os
import pickle
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from raincast.config.settings import Trainer
from raincast.errors import ConfigError, RaincastError
from raincast.machine.signals import TERMINATED, Signals
from raincast.runs.launchers import is_launched, is_rank_zero
from raincast.runs.surroundings import restored_afterwards

Result = TypeVar("Result")


def on_devices(work: Callable[[], Result], trainer: Trainer) -> Result:
    """Do `work` on the trainer's devices, and return its result on this machine's first rank."""
    if trainer.devices != 1 and not is_launched():
        return _apart(work)
    with restored_afterwards():
        return work()


def _apart(work: Callable[[], Result]) -> Result:
    """Do `work` in a process of its own."""
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    with tempfile.TemporaryDirectory() as folder:  # which only this user can write to
        try:
            (Path(folder) / "work").write_bytes(pickle.dumps(work))
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise _not_importable(error) from error
        arguments = [sys.executable, "-m", __name__, folder]
        with subprocess.Popen(arguments, stdin=subprocess.PIPE, env=environment) as child:
            code = _wait(child)
        outcomes = [pickle.loads(path.read_bytes()) for path in sorted(Path(folder).glob("rank-*"))]
    for outcome in outcomes:
        if isinstance(outcome, RaincastError):
            raise outcome
    if code == TERMINATED:
        sys.exit(code)
    if code or not outcomes:
        raise RaincastError(f"The job's processes ended with code {code}; see their output above.")
    return outcomes[0]


def _wait(child: subprocess.Popen[bytes]) -> int:
    signals = Signals()
    signals.hold(child.terminate)  # on which the work is saved
    try:
        code = child.wait()
    finally:
        signals.release()
    signals.follow()  # submitit's handler requeues the job
    return code


def _not_importable(error: Exception) -> ConfigError:
    return ConfigError(
        f"Several devices need a model whose class other processes can import ({error}). "
        "Move it to a module, or set trainer.devices=1."
    )


def _run_rank(folder: Path) -> None:
    def exit_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)  # returns when the parent's end of the pipe closes
        os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("raincast").setLevel(logging.INFO if is_rank_zero() else logging.ERROR)
    rank = os.environ.get("LOCAL_RANK", "0")
    try:
        try:
            work = pickle.loads((folder / "work").read_bytes())
        except (AttributeError, ImportError) as error:
            raise _not_importable(error) from error
        result = work()
    except RaincastError as error:
        (folder / f"rank-{rank}").write_bytes(pickle.dumps(error))
        sys.exit(1)
    if rank == "0":
        (folder / "rank-0").write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    _run_rank(Path(sys.argv[1]))
