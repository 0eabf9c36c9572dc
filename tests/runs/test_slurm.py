"""Against the real sbatch, srun and salloc of `make test-slurm`."""

import os
import subprocess
import sys

import pandas as pd
import pytest
import torch

from tests.processes import ROOT, finish, start
from tests.runs.callbacks import planted, witnessed

pytestmark = pytest.mark.slurm
SLURM = ("-m", "cluster=slurm", "run_dir=sweep")


@pytest.fixture(autouse=True)
def _throwaway_cluster(monkeypatch):
    with open(os.environ["SLURM_CONF"]) as settings:
        assert "ClusterName=throwaway" in settings.read()
    monkeypatch.setenv("PYTHONPATH", str(ROOT))


def test_a_sweep_of_baselines_asks_for_no_gpu(small_data, tmp_path):
    grid = ("model=persistence,dense", "metrics=benchmark", "report=false")
    finish(start("evaluate", *SLURM, *small_data, *grid, cwd=tmp_path))
    ranking = pd.read_csv(tmp_path / "sweep/sweep.csv")
    assert ranking["settings"].tolist() == ["model=dense", "model=persistence"]


def test_two_tasks_train_together(small_training, tmp_path):
    settings = (*small_training, "trainer=ddp_cpu", planted("Witness"))
    finish(start("train", *SLURM, *settings, cwd=tmp_path))
    first, second = witnessed(tmp_path / "sweep/0")
    assert first["world"] == 2
    assert first["SLURM_JOB_ID"] == second["SLURM_JOB_ID"] is not None
    assert first["random"] != second["random"]


@pytest.mark.parametrize("inside", [[], ["srun"]], ids=["from its shell", "through srun"])
def test_two_ranks_train_inside_an_allocation(small_training, tmp_path, inside):
    allocation = ["salloc", "--ntasks-per-node=2", "--job-name=interactive", *inside]
    settings = [*small_training, "trainer=ddp_cpu", planted("Witness"), "run_dir=a"]
    job = [*allocation, sys.executable, "-m", "raincast", "train", *settings]
    subprocess.run(job, cwd=tmp_path, check=True, timeout=240)
    assert [rank["world"] for rank in witnessed(tmp_path / "a")] == [2, 2]
    assert torch.load(tmp_path / "a/checkpoints/best.ckpt")["global_step"] == 4


def test_a_requeued_job_loses_no_step(small_training, tmp_path):
    finish(start("train", *SLURM, *small_training, planted("Preempted"), cwd=tmp_path))
    assert "Resuming at step 3" in (tmp_path / "sweep/0/run.log").read_text()
    assert torch.load(tmp_path / "sweep/0/checkpoints/last.ckpt")["global_step"] == 4


def test_a_request_that_slurm_refuses_is_one_message(small_training, tmp_path):
    gpus = ("trainer=ddp", "trainer.devices=2")
    output = finish(start("train", *SLURM, *small_training, *gpus, cwd=tmp_path), 1)
    assert "sbatch: error" in output
    assert "Traceback" not in output


def test_a_requeued_evaluation_scores_no_case_twice(small_data, tmp_path):
    (tmp_path / "PREEMPT").touch()
    fatal = f"+metrics.fatal={{_target_:tests.runs.callbacks.FatalMae,folder:{tmp_path}}}"
    settings = ("model=persistence", "metrics=benchmark", "report=false", "data.split.test=all")
    finish(start("evaluate", *SLURM, *small_data, *settings, fatal, cwd=tmp_path))
    assert "requeued" in "".join(x.read_text() for x in tmp_path.glob("sweep/.submitit/*/*.out"))
    cases = pd.read_csv(tmp_path / "sweep/0/cases.csv")["time"].nunique()
    assert len((tmp_path / "scored.txt").read_text()) == cases > 3
