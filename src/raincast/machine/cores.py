"""How many cores this job may use, which on a cluster is not what the machine has."""

import os

MOST_WORKERS = 16


def usable_cores() -> int:
    """Return the number of cores that this process may use."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(allowed or 1, int(os.environ.get("SLURM_CPUS_PER_TASK", 0)) or allowed or 1)


def loader_workers(ranks: int) -> int:
    """Return the loader workers for each of this machine's `ranks`, leaving each a core."""
    cores_are_per_rank = int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) >= ranks > 1 and (
        "SLURM_CPUS_PER_TASK" in os.environ and "LOCAL_RANK" not in os.environ
    )
    return min(max(usable_cores() // (1 if cores_are_per_rank else ranks) - 1, 0), MOST_WORKERS)
