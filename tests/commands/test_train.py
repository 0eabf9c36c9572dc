import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import raincast
from raincast.models.learned import Learned
from tests import made_up
from tests.models.test_learning import OWN_NETWORK
from tests.processes import finish, start, wait_for


def stored(run, name="last"):
    return torch.load(Path(run) / "checkpoints" / f"{name}.ckpt", weights_only=True)


def same_weights(first, second):
    return all(map(torch.equal, first["state_dict"].values(), second["state_dict"].values()))


def fail_at(step, monkeypatch):
    objective = Learned.objective
    monkeypatch.setattr(
        Learned,
        "objective",
        lambda m, *b: objective(m, *b) * (np.nan if m.global_step == step else 1),
    )


def test_training_writes_checkpoints_and_a_log_and_the_seed_decides(command, small_training):
    for run, seed in (("a", 1), ("b", 1), ("c", 2)):
        command("train", *small_training, f"seed={seed}", f"run_dir={run}")
    assert same_weights(stored("a"), stored("b"))
    assert not same_weights(stored("a"), stored("c"))
    assert (stored("a", "best")["global_step"], stored("a")["global_step"]) == (4, 4)
    assert pd.read_csv("a/logs/version_0/metrics.csv")["val/mae"].notna().sum() == 1
    assert raincast.load("a/checkpoints/weights.ckpt").label == "rainnet_small"
    with pytest.raises(SystemExit, match="holds another run's results: seed was 1"):
        command("train", *small_training, "run_dir=a")


def test_best_is_the_best_validated_epoch(command, small_training):
    worst = ("monitor.name=val/loss", "monitor.mode=max", "data.samples_per_epoch=2")
    command("train", *small_training, *worst, "run_dir=a")
    log = pd.read_csv("a/logs/version_0/metrics.csv").set_index("step")["val/loss"].dropna()
    assert (len(log), stored("a", "best")["global_step"]) == (4, log.idxmax() + 1)
    assert log.idxmax() < 3


def test_a_recursion_that_runs_away_scores_below_its_csi(command, small_data, small_store):
    # This network multiplies the depth by e at each step.
    run = (
        "optimizer.lr=0",
        "trainer.max_steps=1",
        "data.split.validation=0.2",
        "data.split.test=0.1",
    )
    command("train", *small_data, *OWN_NETWORK, *run, "run_dir=a")
    log = pd.read_csv("a/logs/version_0/metrics.csv").dropna(subset="val/score").iloc[0]
    rain = raincast.read(small_store).values[42:54]
    dry_mae = np.mean([rain[newest + 1 : newest + 4] for newest in range(3, 9)])
    assert 0 < log["val/score"] < log["val/csi"] / 5
    assert log["val/score"] == pytest.approx(log["val/csi"] * dry_mae / log["val/mae"], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("stop", [2, 3, "crash"])
def test_a_resumed_run_ends_where_an_unbroken_one_does(command, small_training, monkeypatch, stop):
    settings = (
        *small_training,
        "data.samples_per_epoch=6",
        "scheduler.steps=7",
        "trainer.max_steps=7",
    )
    command("train", *settings, "run_dir=whole")
    if stop == "crash":
        with monkeypatch.context() as patch:
            fail_at(4, patch)
            with pytest.raises(SystemExit, match="not finite at step 4"):
                command("train", *settings, "save_every_min=0", "run_dir=part")
    else:
        command("train", *settings, f"trainer.max_steps={stop}", "run_dir=part")
    command("train", *settings, "resume=part/checkpoints/last.ckpt", "run_dir=rest")
    assert same_weights(stored("whole"), stored("rest"))
    with pytest.raises(SystemExit, match="of another model: history was 4"):
        command("train", *settings, "resume=part/checkpoints/last.ckpt", "model.history=3")


def test_init_from_names_what_it_could_not_take_and_freezes(command, small_training, capsys):
    command("train", *small_training, "run_dir=a")
    tuning = ("init_from=a/checkpoints/best.ckpt", "loss=threshold", "freeze_encoder=true")
    command("train", *small_training, *tuning, "run_dir=b")
    assert "could not take network.head.0, network.head.2" in capsys.readouterr().err
    before, after = (stored(run)["state_dict"] for run in "ab")
    for name, frozen in (("encoder.0.first", True), ("decoder.3.first", False)):
        key = f"network.{name}.weight"
        assert torch.equal(before[key], after[key]) == frozen


def test_the_shipped_model_is_fine_tuned_like_any_other(command, small_data, capsys):
    tuning = (
        "init_from=pretrained",
        "trainer.max_steps=2",
        "calibrate=false",
        "data.augment.crop=32",
    )
    command("train", *small_data, *tuning, "run_dir=a")
    assert "took every layer" in capsys.readouterr().err
    frames = made_up.showers(4)
    tuned, shipped = (
        raincast.load(n).nowcast(frames, 1) for n in ("a/checkpoints/best.ckpt", "pretrained")
    )
    assert 0.9 < np.corrcoef(tuned.ravel(), shipped.ravel())[0, 1] < 1


def test_a_nan_loss_stops_and_keeps_the_last_good_checkpoint(command, small_training, monkeypatch):
    fail_at(2, monkeypatch)
    with pytest.raises(SystemExit, match="not finite at step 2"):
        command("train", *small_training, "save_every_min=0", "run_dir=a")
    assert stored("a")["global_step"] == 2
    assert np.isfinite(raincast.load("a/checkpoints/last.ckpt").nowcast(made_up.showers(4))).all()


def test_compiled_and_mixed_precision_runs_load_like_others(command, small_training, monkeypatch):
    compile_, calls = torch.compile, []
    # The eager backend traces like the default one, but needs no C++ compiler.
    monkeypatch.setattr(torch, "compile", lambda f: calls.append(f) or compile_(f, backend="eager"))
    options = ("compile=true", "trainer.precision=bf16-mixed", "model.network.checkpointing=true")
    command("train", *small_training, *options, "trainer.max_steps=2", "run_dir=a")
    assert calls
    assert np.isfinite(raincast.load("a/checkpoints/best.ckpt").nowcast(made_up.showers(4))).all()


@pytest.mark.slow
def test_the_papers_rainnet_trains_on_real_ry(command, radar_files):
    data = ("data=radar", f"data.path={radar_files / 'dwd-ry-2020-09-06'}", "data.augment.crop=128")
    split = ("data.split.train=all", "data.split.validation=null", "data.split.test=null")
    command(
        "train", "model=rainnet", *data, *split, "trainer.max_steps=2", "logger=csv", "run_dir=a"
    )
    best = stored("a", "best")
    assert best["global_step"] == 2
    assert sum(weights.numel() for weights in best["state_dict"].values()) == 31_380_613


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trainer", "sent", "code"),
    [
        ("default", signal.SIGKILL, -9),
        ("default", signal.SIGTERM, 143),
        ("ddp_cpu", signal.SIGTERM, 143),
    ],
)
def test_a_killed_run_resumes(command, small_training, tmp_path, trainer, sent, code):
    # With no pause between saves, the kill is likely to land in one.
    pause = 0 if sent == signal.SIGKILL else 99
    endless = ("trainer.max_steps=99999", f"save_every_min={pause}", f"trainer={trainer}")
    process = start(
        "train.py",
        *small_training,
        *endless,
        "trainer.log_every_n_steps=1",
        "run_dir=a",
        cwd=tmp_path,
    )
    log = Path("a/logs/version_0/metrics.csv")
    wait_for(
        lambda: (log.exists() and log.read_text().count("\n") > 102) or process.poll() is not None
    )  # two lines for each step
    process.send_signal(sent)
    finish(process, code)
    step = stored("a")["global_step"]
    assert step >= 49
    resume = ("resume=a/checkpoints/last.ckpt", f"trainer.max_steps={step + 2}")
    command("train", *small_training, *resume, "run_dir=a")
    assert stored("a")["global_step"] == stored("a")["lr_schedulers"][0]["last_epoch"] == step + 2
    assert stored("a")["optimizer_states"][0]["state"][0]["step"] == step + 2


@pytest.mark.slow
def test_sigterm_to_the_process_group_saves_despite_loader_workers(small_training, tmp_path):
    endless = ("trainer.max_steps=99999", "data.samples_per_epoch=99999", "data.workers=1")
    settings = (*small_training, *endless, "trainer.log_every_n_steps=1", "run_dir=a")
    process = start("train", *settings, cwd=tmp_path, start_new_session=True)
    log = tmp_path / "a/logs/version_0/metrics.csv"
    wait_for(
        lambda: (log.exists() and log.read_text().count("\n") > 50) or process.poll() is not None
    )
    os.killpg(process.pid, signal.SIGTERM)
    finish(process, 143)
    assert stored(tmp_path / "a")["global_step"] > 20
