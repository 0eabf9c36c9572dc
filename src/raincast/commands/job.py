"""Run one job: here, or in a process of its own if it needs several devices.

Lightning starts the other ranks by repeating the command line. In a sweep that would repeat the
whole sweep, so such a job gets a command line that runs only itself.
"""

import json
import logging
import os
import signal
import subprocess
import sys
import tempfile
import threading
from importlib import import_module
from pathlib import Path
from typing import Any

from raincast.errors import RaincastError

Settings = dict[str, Any]
RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")


def is_rank_zero() -> bool:
    return all(os.environ.get(name, "0") == "0" for name in RANK_VARIABLES)


def run_job(command: str, settings: Settings) -> float | None:
    """Returns the job's score, if it has one."""
    if _starts_ranks(settings.get("trainer")):
        return _run_apart(command, settings)
    return _run_here(command, settings)


def _run_here(command: str, settings: Settings) -> float | None:
    return import_module(f"raincast.commands.{command}").run(settings)


def _starts_ranks(trainer: Settings | None) -> bool:
    launched = "LOCAL_RANK" in os.environ or int(os.environ.get("SLURM_NTASKS", 1)) > 1
    return trainer is not None and trainer["devices"] != 1 and not launched


def _run_apart(command: str, settings: Settings) -> float | None:
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "settings.json").write_text(json.dumps(settings))
        arguments = [sys.executable, "-m", __name__, command, folder]
        with subprocess.Popen(arguments, stdin=subprocess.PIPE, env=environment) as child:
            previous = signal.signal(signal.SIGTERM, lambda *_: child.terminate())
            try:
                code = child.wait()
            finally:
                signal.signal(signal.SIGTERM, previous)
        outcomes = [json.loads(path.read_text()) for path in sorted(Path(folder).glob("rank-*"))]
    for outcome in outcomes:
        if "error" in outcome:
            raise RaincastError(outcome["error"])
    if code == 128 + signal.SIGTERM:
        sys.exit(code)
    if code or not outcomes:
        raise RaincastError(f"The job's processes ended with code {code}; see their output above.")
    return outcomes[0]["score"]


def _run_rank(command: str, folder: Path) -> None:
    def exit_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)  # returns when the parent's end of the pipe closes
        os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("raincast").setLevel(logging.INFO if is_rank_zero() else logging.ERROR)
    outcome = folder / f"rank-{os.environ.get('LOCAL_RANK', 0)}"
    try:
        score = _run_here(command, json.loads((folder / "settings.json").read_text()))
    except RaincastError as error:
        outcome.write_text(json.dumps({"error": str(error)}))
        sys.exit(1)
    if is_rank_zero():
        outcome.write_text(json.dumps({"score": score}))


if __name__ == "__main__":
    _run_rank(sys.argv[1], Path(sys.argv[2]))
