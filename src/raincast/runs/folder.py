"""A run's own folder and its W&B run. Only rank 0 has them."""

import logging
import os
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from omegaconf import OmegaConf

import raincast
from raincast.archive.store import FrameStore
from raincast.errors import ConfigError
from raincast.machine.files import write_atomically
from raincast.runs.composing import literal
from raincast.runs.launchers import is_rank_zero
from raincast.runs.settings import WithRun
from raincast.runs.wandb_run import wandb_run
from raincast.settings.redaction import redacted, without_credentials

RESULTS = ("checkpoints/*.ckpt", "scores.csv", "tracks.csv")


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

    def amend(self, changes: dict[str, Any]) -> None:
        """Change top-level settings in config.yaml and in W&B."""
        if is_rank_zero():
            config = OmegaConf.load(self.folder / "config.yaml")
            for key, value in changes.items():
                OmegaConf.update(config, key, literal(value), merge=False)
            write_atomically(self.folder / "config.yaml", OmegaConf.to_yaml(config))
        if self.wandb:
            self.wandb.config.update(changes, allow_val_change=True)


@contextmanager
def open_run(
    settings: WithRun, *, resuming: bool = False, wandb_id: str | None = None
) -> Iterator[Run]:
    """Claim `run_dir`, which may hold results only if this run is `resuming` them."""
    run = Run(Path(settings.run_dir).expanduser())
    if not is_rank_zero():
        yield run
        return
    with ExitStack() as stack:
        try:
            run.folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(run.folder / ".lock", timeout=0))
        except Timeout:
            raise ConfigError(f"Another run is using {run.folder}. Choose a new run_dir.") from None
        except OSError as error:
            raise ConfigError(f"Cannot write to run_dir={run.folder}: {error.strerror}.") from error
        made_by = {"version": raincast.__version__, "git_commit": _commit()}
        record = redacted(settings.plain()) | made_by
        resuming = resuming or _requeued(settings.plain(), run.folder)
        if not resuming and any(any(run.folder.glob(pattern)) for pattern in RESULTS):
            raise ConfigError(
                f"{run.folder} holds another run's results. Choose a new run_dir, or carry a "
                "training run on with resume=."
            )
        write_atomically(run.folder / "config.yaml", OmegaConf.to_yaml(literal(record)))
        stack.enter_context(_log_file(run.folder / "run.log"))
        if settings.logger.wandb:
            run.wandb = stack.enter_context(wandb_run(record, run.folder, wandb_id))
        yield run


def _requeued(values: dict[str, Any], folder: Path) -> bool:
    """Say whether a cluster is running the job again that has left its results here."""
    again = values.get("resume") == "auto" or int(os.environ.get("SLURM_RESTART_COUNT", 0))
    if not again or not (folder / "config.yaml").exists():
        return False
    then: Any = OmegaConf.to_container(OmegaConf.load(folder / "config.yaml"), resolve=True)
    return all(then.get(key) == value for key, value in redacted(values).items())


@contextmanager
def _log_file(path: Path) -> Iterator[None]:
    handler, log = logging.FileHandler(path, encoding="utf-8"), logging.getLogger("raincast")
    formatter = logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler.setFormatter(formatter)
    log.addHandler(handler)
    try:
        yield
    except Exception as error:
        handler.handle(logging.makeLogRecord({"msg": without_credentials(f"Failed: {error}")}))
        raise
    finally:
        log.removeHandler(handler)
        handler.close()


def _commit() -> str | None:
    """Return the git commit of the folder from which the command is run, if it has one."""
    arguments = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        git = subprocess.run(arguments, capture_output=True, text=True, check=False)
    except OSError:
        return None
    return git.stdout.strip() or None
