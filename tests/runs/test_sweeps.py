import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from filelock import FileLock
from omegaconf import OmegaConf

import raincast
from tests.configs import composed
from tests.processes import ROOT, finish, of_kind, start, wandb_records


@pytest.mark.slow
def test_a_sweep_finishes_its_other_jobs_and_ranks_them(small_training, tmp_path):
    # Probabilities cannot be fed back, so the second job must fail.
    grid = ("loss=threshold,logcosh", "model.rollout=1,2", "logger=wandb", "run_dir=sweep")
    settings = [item for item in small_training if item != "logger=csv"]
    output = finish(start("train.py", "-m", *settings, *grid, cwd=tmp_path), 1)
    assert "1 of 4 jobs failed" in output
    assert "Traceback" not in output
    table = pd.read_csv(tmp_path / "sweep" / "sweep.csv")
    assert table.iloc[-1].tolist()[:3] == [1, "loss=threshold model.rollout=2", "failed"]
    assert table["val/score"][:3].is_monotonic_decreasing
    jobs = [wandb_records(tmp_path / "sweep" / str(job)) for job in range(4)]
    runs = [of_kind(records, "run")[0] for records in jobs]
    assert ({run.run_group for run in runs}, len({run.run_id for run in runs})) == ({"sweep"}, 4)
    assert [of_kind(records, "exit")[0].exit_code for records in jobs] == [0, 1, 0, 0]


def test_a_sweep_of_baselines_is_ranked_and_not_overwritten(command, small_data):
    sweep = (
        "evaluate",
        "-m",
        *small_data,
        "metrics=benchmark",
        "report=false",
        "model=persistence,dense",
        "run_dir=a",
    )
    command(*sweep)
    assert pd.read_csv("a/sweep.csv")["settings"].tolist() == ["model=dense", "model=persistence"]
    written = Path("a/0/scores.csv").stat().st_mtime_ns
    command(*sweep)
    assert Path("a/0/scores.csv").stat().st_mtime_ns == written


@pytest.mark.slow
def test_ddp_inside_a_sweep_makes_one_folder_a_job(small_training, tmp_path):
    finish(start("train.py", "-m", *small_training, "trainer=ddp_cpu", "seed=1,2", cwd=tmp_path))
    (sweep,) = (tmp_path / "runs").iterdir()
    assert {path.name for path in sweep.iterdir()} == {"0", "1", "multirun.yaml", "sweep.csv"}
    for job in (sweep / "0", sweep / "1"):
        assert json.loads((job / "result.json").read_text())["score"] >= 0
        assert [path.name for path in (job / "logs").iterdir()] == ["version_0"]
        assert raincast.load(job / "checkpoints" / "best.ckpt").history == 4


@pytest.mark.slow
def test_two_ranks_train_as_one_with_twice_the_batch(command, small_training, tmp_path):
    settings = (*small_training, "optimizer._target_=torch.optim.SGD", "optimizer.lr=0.1")
    # As from a shell inside an allocation, where raincast must still start the ranks itself.
    shell = os.environ | {"SLURM_NTASKS": "2", "SLURM_PROCID": "0", "SLURM_JOB_NAME": "bash"}
    process = start("train", *settings, "trainer=ddp_cpu", "run_dir=two", cwd=tmp_path, env=shell)
    command("train", *settings, "data.batch_size=4", "run_dir=one")
    finish(process)
    one, two = (raincast.load(f"{run}/checkpoints/best.ckpt") for run in ("one", "two"))
    torch.testing.assert_close(one.state_dict(), two.state_dict(), atol=1e-5, rtol=0)
    logs = [pd.read_csv(f"{run}/logs/version_0/metrics.csv").iloc[-1] for run in ("one", "two")]
    np.testing.assert_allclose(*(log[["val/loss", "val/mae"]] for log in logs), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("end", "cases"), [("13:35", 5), ("13:15", 1)])
def test_two_ranks_score_as_one(command, small_data, tmp_path, end, cases):
    period = f"data.split.test=['2020-06-01T13:00','2020-06-01T{end}']"
    settings = (
        "evaluate",
        *small_data,
        period,
        "model=dense_neighbourhood",
        "metrics.psd.segment=16",
        "report=false",
    )
    process = start(*settings, "trainer=ddp_cpu", "run_dir=two", cwd=tmp_path)
    command(*settings, "run_dir=one")
    finish(process)
    for name in ("scores", "cases"):
        one, two = (pd.read_csv(f"{run}/{name}.csv") for run in ("one", "two"))
        pd.testing.assert_frame_equal(one, two, rtol=1e-6, atol=0)
    assert two["time"].nunique() == cases


@pytest.mark.slow
def test_an_error_under_ddp_is_one_message(small_training, tmp_path):
    output = finish(
        start("train", *small_training, "trainer=ddp_cpu", "loss.border=40", cwd=tmp_path), 1
    )
    assert output.count("loss.border=40 leaves nothing") == 1
    assert "Traceback" not in output


def test_the_search_is_ranked_like_any_sweep(command, small_data):
    quick = ("hydra.sweeper.n_trials=3", "trainer.max_steps=1", "data.augment.crop=32")
    scale = (
        "data.batch_size=1",
        "loss.border=0",
        "data.split.validation=0.2",
        "data.split.test=0.1",
    )
    command("train", "experiment=search", *small_data, *quick, *scale, "run_dir=a")
    ranking, best = pd.read_csv("a/sweep.csv"), OmegaConf.load("a/optimization_results.yaml")
    assert ranking["settings"].nunique() == 3
    assert ranking["val/score"][0] == pytest.approx(best.best_value, abs=1e-4)
    unequal = ("data.selection.validation.every_min=5,10,15", "run_dir=b")
    with pytest.raises(SystemExit, match="not scored on the same cases"):
        command("train", "experiment=search", *small_data, *quick, *scale, *unequal)


def test_the_wandb_sweep_file_gives_overrides_that_compose():
    sweep = OmegaConf.to_container(OmegaConf.load(ROOT / "sweeps" / "losses.yaml"))
    assert sweep["command"][-1] == "${args_no_hyphens}"
    for key, parameter in sweep["parameters"].items():
        configs = [str(composed(f"{key}={value}")) for value in parameter["values"]]
        assert len(set(configs)) == len(configs)


@pytest.mark.slow
def test_jobs_that_start_together_prepare_the_sample_once(sample, tmp_path):
    (cache := tmp_path / "cache").mkdir()
    shutil.copy(Path(sample).with_name("sample.nc"), cache)
    environment = {**os.environ, "RAINCAST_CACHE": str(cache)}
    jobs = [start("describe", cwd=tmp_path, env=environment) for _ in range(2)]
    assert all("3168 frames" in finish(job) for job in jobs)
    assert len(list(cache.glob("sample-store/frames/*"))) == len(list(sample.glob("frames/*")))


def test_a_widened_sweep_keeps_each_settings_own_folder_and_score(command, small_training):
    def sweep(*overrides):
        command("train", "-m", *small_training, "calibrate=false", *overrides, "run_dir=a")
        return pd.read_csv("a/sweep.csv").set_index("settings")

    short = "trainer.max_steps=2"
    first = sweep(short, "optimizer.lr=0.01,0.001")
    second = sweep(short, "optimizer.lr=0.1,0.01,0.001")
    pd.testing.assert_frame_equal(second.loc[first.index], first)
    for settings, job in second["job"].items():
        assert settings == f"optimizer.lr={OmegaConf.load(f'a/{job}/config.yaml').optimizer.lr}"
    # A longer sweep goes on in the same folders, but one over the length keeps each length.
    longer = sweep("trainer.max_steps=3", "optimizer.lr=0.1,0.01,0.001")
    assert longer["job"].to_dict() == second["job"].to_dict()
    lengths = sweep("trainer.max_steps=4,3", "optimizer.lr=0.1")["job"]
    assert lengths["trainer.max_steps=3 optimizer.lr=0.1"] == second["job"]["optimizer.lr=0.1"]
    assert lengths["trainer.max_steps=4 optimizer.lr=0.1"] == 3


def test_a_second_sweep_in_a_folder_that_is_in_use_is_refused(command, small_data):
    with FileLock("a/.lock"), pytest.raises(SystemExit, match="another sweep is using a"):
        command("evaluate", "-m", *small_data, "model=dense,sparse", "run_dir=a")
    assert not list(Path("a").glob("[!.]*"))


def test_jobs_on_other_cases_are_not_ranked_in_silence(command, small_data, capsys):
    quick = ("metrics=benchmark", "report=false", "model=persistence")
    command("evaluate", "-m", *small_data, *quick, "every=1,2")
    assert "not scored on the same cases" in "".join(capsys.readouterr())


def test_a_stored_search_takes_up_its_killed_trial_and_repeats_none(command, small_data):
    import optuna

    search = ("experiment=search", "model=rainnet_small", "init_from=null", "model.network.width=1")
    quick = (
        "trainer.max_steps=1",
        "trainer.limit_val_batches=1",
        "data.steps=1",
        "model.rollout=1",
    )
    stored = "hydra.sweeper.storage=sqlite:///search.db"
    command("train", *search, *small_data, *quick, stored, "hydra.sweeper.n_trials=1")
    (summary,) = optuna.get_all_study_summaries("sqlite:///search.db")
    study = optuna.load_study(summary.study_name, "sqlite:///search.db")
    killed = study.ask().suggest_float("optimizer.lr", 1e-4, 3e-3, log=True)
    command("train", *search, *small_data, *quick, stored, "hydra.sweeper.n_trials=3")
    rates = [trial.params["optimizer.lr"] for trial in study.trials if trial.value is not None]
    assert (len(set(rates)), len(rates), rates[1]) == (3, 3, killed)


@pytest.mark.slow
def test_a_fine_tuning_ends_on_two_devices(command, small_training, tmp_path):
    command("train", *small_training, "run_dir=start")
    tuning = ("init_from=start", "trainer=ddp_cpu", "trainer.max_steps=1", "run_dir=a")
    finish(start("train", *small_training, *tuning, cwd=tmp_path))
    assert pd.read_csv("a/fine_tuning.csv")["val/score"].notna().tolist() == [True] * 3
