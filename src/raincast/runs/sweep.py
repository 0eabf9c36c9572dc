"""Each job of a sweep leaves its result in its folder, and the sweep ends by ranking them."""

import json
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.utils import JobReturn
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, read_write

from raincast.config.redaction import redacted
from raincast.config.settings import WithMonitor
from raincast.errors import RaincastError, without_credentials
from raincast.machine.files import write_atomically
from raincast.runs import studies
from raincast.runs.folder import BusyError
from raincast.runs.job_folders import begin_claims, end_claims, key_of
from raincast.runs.launchers import is_rank_zero
from raincast.runs.plan import RESULT_NAME, recorded_result
from raincast.runs.ranking import rank


class _Sweep(NamedTuple):
    folder: Path
    locks: ExitStack
    is_search: bool


_started: list[_Sweep] = []


class SweepStart(Callback):
    """Claims a sweep's folder.

    Hydra calls nothing at the end of a sweep in which a job failed, so `finish` is apart.
    """

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        if "run_dir" not in config:
            return
        folder, sweeper = Path(config.hydra.sweep.dir), config.hydra.sweeper
        is_search = "optuna" in sweeper._target_
        locks = ExitStack()
        # Hydra would turn any error but an exit into a warning.
        try:
            folder.mkdir(parents=True, exist_ok=True)
            locks.enter_context(FileLock(folder / ".lock").acquire(timeout=0))
            _started.append(_Sweep(folder, locks, is_search))
            parsed = OverridesParser.create().parse_overrides(list(config.hydra.overrides.task))
            swept = [override.key_or_group for override in parsed if override.is_sweep_override()]
            begin_claims(folder, [*swept, *map(key_of, sweeper.get("params") or ())])
            if is_search and sweeper.storage:
                with read_write(config.hydra):
                    studies.carry_on(config, locks)
        except Timeout:
            sys.exit(f"Error: another sweep is using {folder}. Wait, or choose a new run_dir.")
        except OSError as error:
            sys.exit(f"Error: Cannot write to run_dir={folder}: {error.strerror}.")
        except RaincastError as error:
            sys.exit(f"Error: {error}")

    def on_job_end(self, config: DictConfig, job_return: JobReturn, **kwargs: Any) -> None:
        """Hide the credentials in the overrides, which Hydra prints if the job has failed."""
        job_return.overrides = [without_credentials(x) for x in job_return.overrides or ()]


@contextmanager
def recorded(settings: WithMonitor, overrides: list[str]) -> Iterator[dict[str, Any]]:
    """Record a job's result in its folder, even if it fails. The caller fills in the "score"."""
    folder = Path(settings.run_dir)
    job = {"overrides": redacted(overrides), **settings.monitor.plain()}
    result: dict[str, Any] = {"status": "failed", "score": None}
    is_ours = is_rank_zero()
    try:
        yield result
        result["status"] = "finished"
    except BusyError:
        is_ours = False
        raise
    finally:
        of_run = recorded_result(folder)
        would_spoil = result["status"] == "failed" and of_run.get("status") == "finished"
        if is_ours and not would_spoil:
            write_atomically(folder / RESULT_NAME, json.dumps(of_run | result | job))


def hide_secrets(folder: Path) -> None:
    """Hide credentials in the copy of the config that Hydra leaves in a sweep's `folder`."""
    path = folder / "multirun.yaml"
    if path.exists() and (text := path.read_text("utf-8")) != without_credentials(text):
        write_atomically(path, without_credentials(text))


def finish() -> None:
    """Write sweep.csv and print it, if a sweep has run."""
    if not _started:
        return
    folder, locks, is_search = _started.pop()
    try:
        hide_secrets(folder)
        if results := _ranked_results(folder, end_claims(folder)):
            rank(folder, results, is_search)
    finally:
        locks.close()
        with suppress(OSError):
            (folder / ".lock").unlink()


def _ranked_results(folder: Path, jobs: list[str]) -> dict[str, dict[str, Any]]:
    """Return the results of these `jobs`, and of earlier ones that finished with the same score."""
    names = sorted({*jobs, *(path.parent.name for path in folder.glob(f"*/{RESULT_NAME}"))})
    results = {name: x for name in names if "overrides" in (x := recorded_result(folder / name))}
    scores = [results[name]["name"] for name in (*jobs, *names) if name in results]
    return {
        name: result
        for name, result in results.items()
        if name in jobs or (result["status"] == "finished" and result["name"] == scores[0])
    }
