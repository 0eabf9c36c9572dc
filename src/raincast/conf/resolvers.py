"""Settings that configs derive from others: what to ask Slurm for, and a score's direction."""

import re
import subprocess
from typing import Any

from omegaconf import ListConfig, OmegaConf

from raincast.errors import ConfigError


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
    arguments = [
        "sinfo",
        "--noheader",
        "--format=%P %G",
        *[f"--partition={partition}"] * bool(partition),
    ]
    try:
        lines = subprocess.run(arguments, capture_output=True, text=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return True  # sbatch will say so if it has none
    offers = [line.partition(" ") for line in lines.splitlines()]
    return any("gpu" in held for name, _, held in offers if partition or name.endswith("*"))


def direction(score: str) -> str:
    """Return "min" for a `score` that is an error, and "max" for any other."""
    errors = r"loss|error|mae|(mean_)?rmse|far|location_(mean|p\d+|lost)"
    errors += r"|(total_)?(brier|(tail_)?crps\w*)"
    return "min" if re.fullmatch(errors, str(score).rpartition("/")[2]) else "max"


def register() -> None:
    """Make the resolvers available to configs."""
    for resolver in (tasks, gpus, direction):
        OmegaConf.register_new_resolver(f"raincast.{resolver.__name__}", resolver, replace=True)
