"""What the tests plant in a training that runs in other processes."""

import json
import os
import signal
import subprocess
import time
from pathlib import Path

import torch
from lightning import Callback

from raincast.metrics import MAE


def planted(name):
    return f"+callbacks.{name}._target_={__name__}.{name}"


class Witness(Callback):
    """Each rank leaves what it has seen in the run's folder."""

    def on_train_start(self, trainer, _):
        facts = {"world": trainer.world_size, "random": torch.rand(1).item()}
        facts |= {name: os.environ.get(name) for name in ("CUDA_VISIBLE_DEVICES", "SLURM_JOB_ID")}
        folder = Path(trainer.default_root_dir)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"rank-{trainer.global_rank}.json").write_text(json.dumps(facts))


def witnessed(folder):
    return [json.loads(path.read_text()) for path in sorted(Path(folder).glob("rank-*.json"))]


class Preempted(Callback):
    """In its third step, the job gets the signal with which Slurm announces a pre-emption."""

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step != 2 or trainer.ckpt_path:
            return
        if "SLURM_JOB_ID" not in os.environ:
            return signal.raise_signal(signal.SIGUSR2)
        subprocess.run(["scancel", "--signal=USR2", os.environ["SLURM_JOB_ID"]], check=True)
        (saving,) = (callback for callback in trainer.callbacks if hasattr(callback, "signals"))
        while not saving.signals.received:
            os.sched_yield()


class FatalMae(MAE):
    """Ends its job at its third case, while a file called KILL or PREEMPT lies in its folder."""

    name = "fatal"

    def __init__(self, steps=12, folder="."):
        super().__init__(steps)
        self.folder, self.cases = Path(folder), 0

    def score(self, case):
        self.cases += 1
        with (self.folder / "scored.txt").open("a") as file:
            file.write("x")
        if self.cases == 3 and (self.folder / "KILL").exists():
            os.killpg(0, signal.SIGKILL)
        if self.cases == 3 and (self.folder / "PREEMPT").exists():
            (self.folder / "PREEMPT").unlink()
            subprocess.run(["scancel", "--signal=USR2", os.environ["SLURM_JOB_ID"]], check=True)
            time.sleep(3)
        super().score(case)
