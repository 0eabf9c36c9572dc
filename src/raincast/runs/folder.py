"""A run's own folder and its W&B run. Only rank 0 has them."""

import json
import logging
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from omegaconf import OmegaConf

import raincast
from raincast.archive.store import FrameStore
from raincast.config.composing import literal
from raincast.config.migrations import FORMAT_VERSION
from raincast.config.redaction import redacted
from raincast.config.settings import WithRun
from raincast.errors import ConfigError, without_credentials
from raincast.machine.files import protecting, require_unprotected, write_atomically, writing
from raincast.runs.inputs import named_files
from raincast.runs.launchers import is_rank_zero
from raincast.runs.plan import RESULT_NAME, plan
from raincast.runs.wandb_run import wandb_run

# Names that a user's own tables may well have. A clash with any other is refused only on writing.
OUTPUTS = {
    "evaluate": (
        "events.csv",
        "cases.csv",
        "gauges.csv",
        "each_gauge.csv",
        "warnings.csv",
        "config.yaml",
    )
}


class BusyError(ConfigError):
    """Another process is working in a run's folder."""


@dataclass
class Run:
    """A run's folder, and its W&B run if it has one."""

    folder: Path
    wandb: Any = None

    def record_data(self, store: FrameStore) -> None:
        """Record in W&B which data the run uses."""
        identity = {"digest": store.identity, "frames": len(store), "grid": str(store.grid)}
        identity |= {"first": str(store.times[0]), "last": str(store.times[-1])}
        if self.wandb:
            self.wandb.config.update({"data_identity": identity}, allow_val_change=True)

    def finish(self, score: float | None, **facts: Any) -> None:
        """Write result.json, by which the same command later finds the run finished."""
        if is_rank_zero():
            result = {"status": "finished", "score": score, **facts}
            write_atomically(self.folder / RESULT_NAME, json.dumps(result))

    def amend(self, changes: dict[str, Any]) -> None:
        """Change top-level settings in config.yaml and in W&B."""
        if is_rank_zero():
            config = OmegaConf.load(self.folder / "config.yaml")
            for key, value in changes.items():
                OmegaConf.update(config, key, literal(value), merge=False)
            write_atomically(self.folder / "config.yaml", OmegaConf.to_yaml(config))
        if self.wandb:
            self.wandb.config.update(changes, allow_val_change=True)


def record_of(settings: WithRun) -> dict[str, Any]:
    """Return the `settings` as a run records them: with no secrets, and with what made the run."""
    made_by = {"version": raincast.__version__, "git_commit": _commit()}
    record = redacted(settings.plain()) | made_by | {"format_version": FORMAT_VERSION}
    record.pop("revised", None)
    return record


@contextmanager
def open_run(
    settings: WithRun, *, resuming: bool = False, wandb_id: str | None = None
) -> Iterator[Run]:
    """Claim `run_dir`, which may hold only this run's results, or those that it is `resuming`."""
    run = Run(Path(settings.run_dir).expanduser())
    if not is_rank_zero():
        yield run
        return
    with ExitStack() as stack:
        stack.enter_context(protecting(named_files(settings)))
        for name in OUTPUTS.get(settings.command, ()):
            require_unprotected(run.folder / name)
        try:
            run.folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(run.folder / ".lock", timeout=0))
        except Timeout:
            raise BusyError(f"Another run is using {run.folder}. Choose a new run_dir.") from None
        except OSError as error:
            raise ConfigError(f"Cannot write to run_dir={run.folder}: {error.strerror}.") from error
        if not resuming and (refusal := plan(run.folder, settings).refusal):
            raise ConfigError(refusal)
        record = record_of(settings)
        with writing(run.folder):
            (run.folder / RESULT_NAME).unlink(missing_ok=True)
        write_atomically(run.folder / "config.yaml", OmegaConf.to_yaml(literal(record)))
        stack.enter_context(_log_file(run.folder / "run.log"))
        if settings.logger.wandb:
            run.wandb = stack.enter_context(
                wandb_run(type(settings).of(record), run.folder, wandb_id)
            )
        yield run


@contextmanager
def _log_file(path: Path) -> Iterator[None]:
    with writing(path):
        handler = logging.FileHandler(path, encoding="utf-8", errors="backslashreplace")
    formatter = logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler.setFormatter(formatter)
    logging.getLogger("raincast").addHandler(handler)
    # On a full disk, each line that this log or W&B's cannot take would print a traceback.
    was_loud, logging.raiseExceptions = logging.raiseExceptions, False
    try:
        yield
    except Exception as error:
        handler.handle(logging.makeLogRecord({"msg": without_credentials(f"Failed: {error}")}))
        raise
    finally:
        logging.raiseExceptions = was_loud
        logging.getLogger("raincast").removeHandler(handler)
        with suppress(OSError):
            handler.close()


def _commit() -> str | None:
    """Return the git commit of the folder from which the command is run, if it has one."""
    arguments = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        git = subprocess.run(arguments, capture_output=True, text=True, check=False)
    except OSError:
        return None
    return git.stdout.strip() or None
