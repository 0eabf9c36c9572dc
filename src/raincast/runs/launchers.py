"""Find out from the environment who has started this process: torchrun, srun or submitit."""

import os

RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK")
ALL_GPUS, SAVED_GPUS = "all", "RAINCAST_VISIBLE_DEVICES"


def by_torchrun() -> bool:
    """Say whether torchrun has started this process."""
    return "TORCHELASTIC_RUN_ID" in os.environ


def by_srun() -> bool:
    """Say whether this is one of several tasks of srun, and not a shell inside an allocation."""
    variables = os.environ
    if by_torchrun() or "SLURM_PROCID" not in variables or "SLURM_PTY_PORT" in variables:
        return False
    if "SLURM_STEP_NUM_TASKS" in variables:
        return int(variables["SLURM_STEP_NUM_TASKS"]) > 1
    shell = variables.get("SLURM_JOB_NAME") in ("bash", "interactive")
    script = variables.get("ENVIRONMENT") == "BATCH"
    return int(variables.get("SLURM_NTASKS", 1)) > 1 and not shell and not script


def is_launched() -> bool:
    """Say whether someone else starts the other ranks."""
    return "LOCAL_RANK" in os.environ or by_srun()


def is_rank_zero() -> bool:
    """Say whether this is the process that writes files and logs."""
    names = ("RANK",) if by_torchrun() else RANK_VARIABLES + ("SLURM_PROCID",) * by_srun()
    return all(os.environ.get(name, "0") == "0" for name in names)


def remember_gpus() -> None:
    """Note the visible GPUs, before submitit's local launcher hides them all from its jobs."""
    if "SUBMITIT_LOCAL_JOB_ID" not in os.environ:
        os.environ[SAVED_GPUS] = os.environ.get("CUDA_VISIBLE_DEVICES", ALL_GPUS)


def restore_gpus(job: int) -> None:
    """Show the GPUs again.

    A local sweep's jobs run at once, so each one's list starts elsewhere.
    """
    if "SUBMITIT_LOCAL_JOB_ID" not in os.environ or os.environ.get("CUDA_VISIBLE_DEVICES"):
        return
    import torch

    os.environ.pop("CUDA_VISIBLE_DEVICES", None)
    if (visible := os.environ.get(SAVED_GPUS, ALL_GPUS)) == ALL_GPUS:
        if not torch.cuda.device_count():
            return
        visible = ",".join(map(str, range(torch.cuda.device_count())))
    gpus = visible.split(",")
    os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(gpus[job % len(gpus) :] + gpus[: job % len(gpus)])
