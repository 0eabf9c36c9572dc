"""Who has started this process, as its environment tells."""

import os

RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK")
ALL_GPUS, OWN_GPUS = "all", "RAINCAST_VISIBLE_DEVICES"


def by_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ


def by_srun() -> bool:
    """As one of several tasks. A shell or script inside an allocation only sees its size."""
    variables = os.environ
    if by_torchrun() or "SLURM_PROCID" not in variables or "SLURM_PTY_PORT" in variables:
        return False
    if "SLURM_STEP_NUM_TASKS" in variables:
        return int(variables["SLURM_STEP_NUM_TASKS"]) > 1
    shell = variables.get("SLURM_JOB_NAME") in ("bash", "interactive")
    script = variables.get("ENVIRONMENT") == "BATCH"
    return int(variables.get("SLURM_NTASKS", 1)) > 1 and not shell and not script


def is_launched() -> bool:
    """Whether the other ranks are somebody else's to start."""
    return "LOCAL_RANK" in os.environ or by_srun()


def is_rank_zero() -> bool:
    names = ("RANK",) if by_torchrun() else RANK_VARIABLES + ("SLURM_PROCID",) * by_srun()
    return all(os.environ.get(name, "0") == "0" for name in names)


def remember_gpus() -> None:
    """Before submitit's local launcher hides them all from its jobs."""
    if "SUBMITIT_LOCAL_JOB_ID" not in os.environ:
        os.environ[OWN_GPUS] = os.environ.get("CUDA_VISIBLE_DEVICES", ALL_GPUS)


def restore_gpus(job: int) -> None:
    """The jobs of a local sweep run at once, so each one's list starts at another GPU."""
    if "SUBMITIT_LOCAL_JOB_ID" not in os.environ or os.environ.get("CUDA_VISIBLE_DEVICES"):
        return
    import torch

    os.environ.pop("CUDA_VISIBLE_DEVICES", None)
    if (own := os.environ.get(OWN_GPUS, ALL_GPUS)) == ALL_GPUS:
        if not torch.cuda.device_count():
            return
        own = ",".join(map(str, range(torch.cuda.device_count())))
    gpus = own.split(",")
    os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(gpus[job % len(gpus) :] + gpus[: job % len(gpus)])
