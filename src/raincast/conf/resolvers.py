"""Settings that configs derive from others: what to ask Slurm for, and a score's direction."""

import logging
import re
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pkgutil import resolve_name
from typing import Any

from omegaconf import ListConfig, OmegaConf

from raincast.errors import ConfigError

log = logging.getLogger(__name__)

# raincast's own scores for which lower is better, and which are not the name of a metric's class.
ERRORS = (
    r"loss|error|(class_|gauge_)?mae|(mean_)?rmse|far|location_(mean|p\d+|lost)"
    r"|(total_|warning_|gauge_)?(brier|(tail_)?crps\w*)"
)


def tasks(devices: Any) -> int:
    """Return the number of Slurm tasks on each node, which is one for each device."""
    if isinstance(devices, ListConfig | list):
        return len(devices)
    if not isinstance(devices, int) or devices < 1:
        raise ConfigError(
            "Slurm must be told how many GPUs of a node to reserve. Add trainer.devices=4, say."
        )
    return devices


def gpus(
    accelerator: str, devices: Any, model: str, checkpoint: Any, others: Any, partition: Any
) -> int | None:
    """Return the GPUs to reserve: by default none unless a network runs and there are any."""
    if accelerator == "auto":
        baseline = model.startswith(("raincast.models.extrapolation.", "raincast.models.pysteps."))
        networks = (
            checkpoint
            or not baseline
            or any("pretrained" in str(x) or "." in str(x) for x in others or ())
        )
        accelerator = "cuda" if networks and _has_gpus(partition) else "cpu"
    return None if accelerator == "cpu" else tasks(devices)


def _has_gpus(partition: str | None) -> bool:
    arguments = ["sinfo", "--noheader", "--format=%P %G"]
    if partition:
        arguments.append(f"--partition={partition}")
    try:
        lines = subprocess.run(arguments, capture_output=True, text=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return True  # sbatch will say so if it has none
    offers = [line.partition(" ") for line in lines.splitlines()]
    return any("gpu" in held for name, _, held in offers if partition or name.endswith("*"))


def direction(score: str, *, _root_: Any = None) -> str:
    """Return "min" or "max" for a `score`, by the `higher_is_better` of its metric."""
    name = str(score).rpartition("/")[2]
    for key, metric in _metric_classes(_root_):
        if name in (key, getattr(metric, "name", None)):
            if (higher := getattr(metric, "higher_is_better", None)) is not None:
                return "max" if higher else "min"
            if not re.fullmatch(ERRORS, name):
                _warn_once(name)
    return "min" if re.fullmatch(ERRORS, name) else "max"


def _metric_classes(config: Any) -> Iterator[tuple[str, Any]]:
    """Yield each metric of a command's `config` and of its model's class, with its key."""
    if config is None:
        return
    model = _imported(config.get("model")) if "validation_metrics" in config else None
    of_model = getattr(model, "validation_metrics", None)
    for specs in (config.get("validation_metrics"), config.get("metrics"), of_model):
        for key, spec in (specs or {}).items():
            yield key, _imported(spec)


def _imported(spec: Any) -> Any:
    with suppress(ImportError, AttributeError, ValueError):  # whatever builds it will say so
        return resolve_name(str(spec.get("_target_")))


@cache
def _warn_once(name: str) -> None:
    log.warning(
        "The metric %s does not say whether higher is better, so the highest counts as best. "
        "Give its class `higher_is_better`, or set monitor.mode.",
        name,
    )


def either(value: Any, default: Any) -> Any:
    """Return `value`, or the `default` if that is null."""
    return default if value is None else value


def register() -> None:
    """Make the resolvers available to configs."""
    for resolver in (tasks, gpus, direction, either):
        OmegaConf.register_new_resolver(f"raincast.{resolver.__name__}", resolver, replace=True)
