"""Choose between the GPU and the CPU, and say why a GPU that is there cannot be used."""

import logging
import os
import re
import warnings
from functools import cache
from pathlib import Path

import torch

log = logging.getLogger(__name__)

DRIVER = Path("/proc/driver/nvidia/version")
OLDER_BUILD = "Install a build of torch for CUDA 12, as the manual's page on GPUs shows."


def gpu_problem() -> str | None:
    """Say why this machine's NVIDIA GPU cannot be used, or return None if there is no problem."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        available = torch.cuda.is_available()
    build = f"torch {torch.__version__}"
    if available:
        major, minor = torch.cuda.get_device_capability()
        kernels = re.findall(r"(sm|compute)_(\d+)(\d)", " ".join(torch.cuda.get_arch_list()))
        # Machine code runs on its own generation, and PTX code on every later one too.
        fits = [
            (int(a), int(b)) <= (major, minor) and (kind == "compute" or int(a) == major)
            for kind, a, b in kernels
        ]
        if not kernels or any(fits):
            return None
        return f"{build} has no kernels for the {torch.cuda.get_device_name()}. {OLDER_BUILD}"
    if not DRIVER.exists() or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return None
    if torch.version.cuda is None:
        return f"{build} is built for the CPU alone. Install a build for CUDA."
    driver = re.search(r"\d+\.\d+(\.\d+)?", DRIVER.read_text())
    said = f" ({str(caught[0].message).splitlines()[0][:200]})" if caught else ""
    return (
        f"{build} is built for CUDA {torch.version.cuda}, and finds no usable GPU with driver "
        f"{driver[0] if driver else '?'}{said}. CUDA 13 needs driver 580 or newer. {OLDER_BUILD}"
    )


def best_device() -> str:
    """Return "cuda" if a GPU can be used, and else "cpu", with a warning if there is a GPU."""
    if problem := gpu_problem():
        _warn_once(problem)
    return "cuda" if not problem and torch.cuda.is_available() else "cpu"


@cache
def _warn_once(problem: str) -> None:
    log.warning("The GPU cannot be used, so the CPU is: %s", problem)
