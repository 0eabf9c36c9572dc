"""`raincast COMMAND key=value ...`, through Hydra."""

import io
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from raincast import __version__
from raincast.config.composing import explained, resolved, with_advice
from raincast.config.overrides import understood
from raincast.config.redaction import hide_in_logs
from raincast.config.settings import OF_COMMAND, WithMonitor
from raincast.errors import RaincastError, without_credentials
from raincast.machine.memory import keep_freed_memory, within_memory
from raincast.runs import sweep
from raincast.runs.job_folders import job_folder
from raincast.runs.launchers import remember_gpus, restore_gpus

COMMANDS = {
    "train": "train a model",
    "evaluate": "score models and write a report",
    "report": "draw an evaluation's figures and tables anew",
    "predict": "nowcast from the latest frames",
    "ingest": "build a frame store from radar files",
    "describe": "show what a data config selects",
    "tracks": "track rain features and score their extrapolation",
    "export": "write a trained model as ONNX",
}
WITH_A_VALUE = {"--config-dir", "-cd", "--config-name", "-cn", "--config-path", "-cp"}
WITH_A_VALUE |= {"--cfg", "-c", "--package", "-p", "--info", "-i"}
USAGE = "\n".join(
    [
        "usage: raincast COMMAND [key=value ...]\n",
        *(f"  {name:10}{purpose}" for name, purpose in COMMANDS.items()),
        "\n`raincast COMMAND --help` lists a command's settings, and -m sweeps over them.",
    ]
)


def main() -> None:
    """Run the command that `sys.argv` names."""
    command = sys.argv.pop(1) if len(sys.argv) > 1 else "--help"
    if command in COMMANDS:
        run(command)
    elif command in ("-h", "--help", "--version"):
        print(__version__ if command == "--version" else USAGE)
    else:
        sys.exit(f"raincast has no command {command!r}.\n\n{USAGE}")


def run(command: str) -> None:
    """Run `command` with the overrides in `sys.argv`."""
    # Hydra would print a traceback of its own for every error.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    if "OMP_WAIT_POLICY" not in os.environ:
        # Threads that spin for long while they wait take the cores from those that they wait for.
        os.environ.setdefault("GOMP_SPINCOUNT", "3000")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that the locale lacks
    sweeping = not {"-m", "--multirun", "hydra.mode=MULTIRUN"}.isdisjoint(sys.argv)
    sys.argv[1:] = understood(_options_last(sys.argv[1:]), sweeping=sweeping)
    remember_gpus()
    keep_freed_memory()
    hide_in_logs("hydra", "submitit")
    task = partial(_task, command)
    task.__module__ = __name__
    with plain_errors():
        if command == "train" and any(x.startswith(("init_from=", "resume=")) for x in sys.argv):
            sys.argv[1:] = import_module("raincast.training.recipes").with_model(sys.argv[1:])
        try:
            hydra.main("pkg://raincast.conf", command, version_base="1.3")(task)()
        except HydraException as error:
            raise with_advice(error, command, sys.argv[1:]) from error.__cause__
        finally:
            sweep.finish()


def _options_last(arguments: list[str]) -> list[str]:
    """Move options such as --config-dir behind the settings, which Hydra takes only in a row."""
    settings: list[str] = []
    options: list[str] = []
    for before, argument in pairwise(["", *arguments]):
        (options if argument[:1] == "-" or before in WITH_A_VALUE else settings).append(argument)
    return settings + options


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn bad input into one message and a non-zero exit."""
    try:
        with within_memory("Use a smaller grid or model, or fewer lead times."):
            yield
    except (RaincastError, HydraException, OmegaConfBaseException) as error:
        sys.exit(without_credentials(f"Error: {explained(error)}"))
    except OSError as error:  # which some of Hydra's errors are too
        if error.filename is None:
            raise
        sys.exit(f"Error: cannot use {error.filename}: {error.strerror}.")
    except KeyboardInterrupt:
        sys.exit(130)
    except RuntimeError as error:
        if not type(error).__module__.startswith("submitit"):
            raise
        lines = [line for line in str(error).splitlines() if line.strip(" -")]
        sys.exit(f"Error: the cluster did not run a job: {' '.join(lines)[:1500]}")


def _own_config(name: Any, state: Any) -> Any:
    """Return the path of the model config `name` if --config-dir has one, and else `name`."""
    folders = [Path(x.path) for x in state.runtime.config_sources if x.schema == "file"]
    paths = (folder / "model" / f"{name}.yaml" for folder in folders)
    return next((str(path) for path in paths if path.is_file()), name)


def _run_job(command: str, settings: dict[str, Any]) -> float | None:
    return import_module(f"raincast.commands.{command}").run(OF_COMMAND[command].of(settings))


def _task(command: str, config: DictConfig) -> float | None:
    state = HydraConfig.get()
    if state.mode == RunMode.MULTIRUN:
        return _job(command, config, state)
    with plain_errors():  # or Hydra would put a line of its own before the message
        return _job(command, config, state)


def _job(command: str, config: DictConfig, state: Any) -> float | None:
    settings = resolved(command, config, state)
    if isinstance(baselines := settings.get("baselines"), list | str):
        names = [baselines] if isinstance(baselines, str) else baselines
        settings["baselines"] = [_own_config(name, state) for name in names]
    if "run_dir" not in settings or command == "report":
        return _run_job(command, settings)
    if state.mode != RunMode.MULTIRUN:
        # A saved config.yaml has no settings for Hydra, whose own default folder is not meant.
        if str(state.run.dir) != "." and "git_commit" not in settings:
            settings["run_dir"] = str(state.run.dir)
        return _run_job(command, settings)
    restore_gpus(state.job.num)
    sweep.hide_secrets(Path(state.sweep.dir))
    folder, overrides = Path(os.path.abspath(state.sweep.dir)), list(state.overrides.task)
    runtime: Any = OmegaConf.to_container(state.runtime)  # unresolved, since a path may hold "${"
    offered = Path(runtime["output_dir"])
    settings["run_dir"] = str(job_folder(folder, offered, state.job.num, settings, overrides))
    settings["sweep"] = folder.name
    with sweep.recorded(WithMonitor.of(settings), overrides) as result:
        try:
            result["score"] = _run_job(command, settings)
        except Exception as error:
            logging.getLogger(__name__).error("Job %s failed: %s", state.job.num, error)
            raise
    return cast(float | None, result["score"])
