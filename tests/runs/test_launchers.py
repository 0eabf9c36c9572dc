"""Jobs that others start or stop, and the devices that they get."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from raincast.conf import resolvers
from raincast.machine import cores
from tests.processes import ROOT, finish, start
from tests.runs.callbacks import planted, witnessed


@pytest.fixture(autouse=True)
def _planting(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return str(server.getsockname()[1])


def two_nodes(small_training):
    ranks = ("trainer=ddp_cpu", "trainer.devices=1", "trainer.num_nodes=2")
    return ("train", *small_training, *ranks, planted("Witness"), "run_dir=a")


def assert_two_ranks_trained(folder):
    first, second = witnessed(folder)
    assert (first["world"], second["world"]) == (2, 2)
    assert first["random"] != second["random"]
    assert torch.load(folder / "checkpoints/best.ckpt")["global_step"] == 4


@pytest.mark.slow
def test_two_nodes_under_torchrun_inside_a_slurm_step(small_training, tmp_path):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    slurm = {"SLURM_NTASKS": "4", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "3"}
    nodes = [
        subprocess.Popen(
            [*torchrun, f"--node-rank={node}", "-m", "raincast", *two_nodes(small_training)],
            cwd=tmp_path,
            env=os.environ | slurm,
        )
        for node in range(2)
    ]
    assert [node.wait(240) for node in nodes] == [0, 0]
    assert_two_ranks_trained(tmp_path / "a")


@pytest.mark.slow
def test_nodes_that_are_started_by_hand_all_end_well(small_training, tmp_path):
    place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    job = (*two_nodes(small_training), "trainer.devices=auto")
    nodes = [start(*job, cwd=tmp_path, env=os.environ | place | {"NODE_RANK": n}) for n in "01"]
    list(map(finish, nodes))
    assert_two_ranks_trained(tmp_path / "a")


@pytest.mark.slow
def test_a_local_sweep_keeps_the_gpus_and_is_requeued_without_loss(small_training, tmp_path):
    job = ("-m", *small_training, planted("Preempted"), planted("Witness"), "cluster=local")
    gpus = {"CUDA_VISIBLE_DEVICES": "6,7"}
    finish(start("train", *job, "run_dir=a", cwd=tmp_path, env=os.environ | gpus))
    assert witnessed(tmp_path / "a/0")[0]["CUDA_VISIBLE_DEVICES"] == "6,7"
    assert "Resuming at step 3" in (tmp_path / "a/0/run.log").read_text()
    assert torch.load(tmp_path / "a/0/checkpoints/last.ckpt")["global_step"] == 4


def test_a_tracks_job_is_run_again_only_if_it_is_unfinished(command, small_store):
    job = ("tracks", "data=radar", f"data.path={small_store}", "logger=csv", "run_dir=a")
    command(*job, "lead_min=10")
    written = Path("a/scores.csv").stat().st_mtime_ns
    command(*job, "lead_min=10")
    assert Path("a/scores.csv").stat().st_mtime_ns == written
    Path("a/result.json").unlink()
    command(*job, "lead_min=10")
    assert Path("a/scores.csv").stat().st_mtime_ns > written
    with pytest.raises(SystemExit, match="another run's results"):
        command(*job, "lead_min=15")


def test_a_terminated_evaluation_says_so_and_fails(command, small_data, monkeypatch, capsys):
    from raincast.evaluation.loop import Evaluation

    terminate = lambda *_: signal.raise_signal(signal.SIGTERM)  # noqa: E731
    monkeypatch.setattr(Evaluation, "on_test_batch_start", terminate)
    with pytest.raises(SystemExit, match="143"):
        command("evaluate", *small_data, "model=dense", "metrics=benchmark")
    assert "Terminated. Run the same command to go on." in capsys.readouterr().err


@pytest.mark.parametrize(
    ("job", "asked"),
    [
        ("train trainer=ddp trainer.devices=4 trainer.num_nodes=2", (2, 4, 4)),
        ("train trainer=ddp_cpu", (1, 2, None)),
        ("evaluate model=dense", (1, 1, None)),
        ("evaluate model=dense baselines=[pretrained]", (1, 1, 1)),
        ("tracks", (1, 1, None)),
    ],
)
def test_slurm_is_asked_for_gpus_only_if_they_will_be_used(job, asked, monkeypatch):
    monkeypatch.setattr(resolvers, "_has_gpus", lambda _: True)
    name, *settings = job.split()
    with initialize_config_module("raincast.conf", version_base="1.3"):
        config = compose(name, ["cluster=slurm", *settings], return_hydra_config=True)
    launcher = config.hydra.launcher
    assert (launcher.nodes, launcher.tasks_per_node, launcher.gpus_per_node) == asked
    assert launcher.max_num_timeout > 0
    OmegaConf.update(config, "trainer.devices", -1, force_add=True)
    with pytest.raises(Exception, match="must be told how many GPUs"):
        _ = launcher.tasks_per_node


def test_loader_workers_share_the_jobs_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(32), raising=False)
    assert cores.loader_workers(4) == 7
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "6")
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    assert cores.loader_workers(4) == 5
