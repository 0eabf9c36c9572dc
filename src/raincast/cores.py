"""How many cores this job may use, which on a cluster is not what the machine has."""

import os

MOST_WORKERS = 16


def usable_cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(allowed or 1, int(os.environ.get("SLURM_CPUS_PER_TASK", 0)) or allowed or 1)


def loader_workers(ranks: int) -> int:
    """For each of the `ranks` on this machine, leaving a core to the rank itself."""
    each_has_its_own = int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) >= ranks > 1 and (
        "SLURM_CPUS_PER_TASK" in os.environ and "LOCAL_RANK" not in os.environ
    )
    return min(max(usable_cores() // (1 if each_has_its_own else ranks) - 1, 0), MOST_WORKERS)
