"""Run folders that earlier releases made with `TRAINING`, by the release's commit.

The sweeps varied optimizer.lr over 0.01 and 0.001. "tuned" started from "train", and "scores"
is an evaluation of two baselines. Never remake them.
"""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

FIXTURES = Path(__file__).parent / "fixtures"
RELEASES = ("30598b1", "a8ade86", "4ff633c", "340ed1d")
DATA = ("data=radar", "data.path=store", "data.steps=2", "data.split.validation=null")
DATA += ("logger=csv", "trainer.enable_progress_bar=false")
TRAINING = (*DATA, "data.split.train=all", "data.split.test=null", "data.batch_size=1")
TRAINING += ("model.network.width=1",)


@pytest.fixture
def release(request, tmp_path):
    shutil.copytree(FIXTURES / "runs" / request.param, tmp_path, dirs_exist_ok=True)
    shutil.copytree(FIXTURES / "format-1" / "store", tmp_path / "store")


def optimiser_steps(run):
    return torch.load(f"{run}/checkpoints/last.ckpt")["optimizer_states"][0]["state"][0]["step"]


@pytest.mark.parametrize("release", RELEASES, indirect=True)
def test_a_training_goes_on_in_its_folder_but_not_as_another_model(command, release):
    longer = ("trainer.max_steps=3", "resume=auto", "run_dir=train")
    with pytest.raises(SystemExit, match=r"network\.width was 1"):
        command("train", *TRAINING, "model.network.width=2", *longer)
    command("train", *TRAINING, *longer)
    assert optimiser_steps("train") == 3


@pytest.mark.parametrize("release", RELEASES, indirect=True)
def test_a_saved_config_still_runs(command, release, tmp_path):
    command("train", "--config-path", tmp_path / "train", "--config-name", "config", "run_dir=a")
    assert optimiser_steps("a") == 2
    saved = ("--config-path", tmp_path / "scores", "--config-name", "config")
    command("evaluate", *saved, "run_dir=b")
    then, now = (pd.read_csv(f"{run}/cases.csv") for run in ("scores", "b"))
    then, now = (x.query("model == 'persistence' and metric == 'mae'") for x in (then, now))
    assert now["value"].tolist() == pytest.approx(then["value"].tolist()[-7:], rel=1e-4)


@pytest.mark.parametrize("release", ["30598b1", "4ff633c"], indirect=True)
def test_each_job_of_a_sweep_goes_on_in_its_own_folder(command, release):
    rates = "optimizer.lr=0.001,0.1,0.01"
    command("train", "-m", *TRAINING, "trainer.max_steps=3", rates, "run_dir=sweep")
    jobs = pd.read_csv("sweep/sweep.csv").sort_values("job")["settings"].tolist()
    assert jobs == [f"optimizer.lr={rate}" for rate in (0.01, 0.001, 0.1)]
    assert "Resuming at step 2" in Path("sweep/1/run.log").read_text()
    assert optimiser_steps("sweep/1") == 3


@pytest.mark.parametrize("release", ["340ed1d"], indirect=True)
def test_a_fine_tuning_goes_on_without_its_start(command, release):
    shutil.rmtree("train")
    before = torch.load("tuned/checkpoints/last.ckpt")["state_dict"]
    tuning = ("init_from=train", "freeze_encoder=true", "trainer.max_steps=4", "resume=auto")
    command("train", *TRAINING, *tuning, "run_dir=tuned")
    after = torch.load("tuned/checkpoints/last.ckpt")
    changed = [key for key, x in after["state_dict"].items() if not x.equal(before[key])]
    assert changed
    assert not any("encoder" in key for key in changed)
    assert after["raincast"]["label"] == "rainnet_small_tuned"


@pytest.mark.parametrize("release", ["340ed1d"], indirect=True)
def test_an_evaluation_is_still_reported(command, release, capsys):
    command("report", "run_dir=scores")
    rows = pd.read_csv("scores/scores.csv").query("model == 'persistence' and metric == 'mae'")
    assert f"{rows['value'].mean():.3f}"[:4] in capsys.readouterr().out
