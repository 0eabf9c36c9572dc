"""Sweeps over seeds, fine-tunings, and what users of Lightning expect of a training."""

import itertools
from pathlib import Path

import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import raincast


def logged(run):
    return pd.read_csv(Path(run, "logs/version_0/metrics.csv"))


@pytest.mark.slow
def test_two_losses_two_rates_and_two_seeds_give_four_named_rows(command, small_training):
    settings = [*small_training, "calibrate=false"]
    sweep = ("loss=logcosh,mae", "optimizer.lr=0.001,0.01", "seed=1,2")
    command("train", "-m", *settings, *sweep, "run_dir=sweep")
    jobs = pd.read_csv("sweep/sweep.csv")
    for _, seeds in jobs.groupby(jobs["settings"].str.replace(r" seed=\d", "", regex=True)):
        scores = seeds["val/score"]
        expected = [2, scores.mean(), scores.min(), scores.max()]
        assert list(seeds[["seeds", "mean", "low", "high"]].iloc[0]) == pytest.approx(expected)

    runs = "baselines=[sweep/*/checkpoints/best.ckpt]"
    command("evaluate", *settings[:5], "model=persistence", runs, "metrics=benchmark", "run_dir=a")
    table = pd.read_csv("a/seeds.csv")
    names = set(table["model"]) - {"persistence"}
    pairs = itertools.product(("logcosh", "mae"), (0.001, 0.01))
    assert names == {f"rainnet_small loss={loss} optimizer.lr={lr}" for loss, lr in pairs}
    assert all(name in Path("a/report.html").read_text() for name in names)
    assert Path("a/figures/tradeoff.png").exists()


def test_a_fine_tuning_that_is_worse_than_its_start_says_so(command, small_data, capsys):
    ruinous = ("optimizer.lr=0.3", "trainer.max_steps=6", "calibrate=false", "data.augment.crop=32")
    command("train", *small_data, "init_from=rainnet_pretrained", *ruinous, "run_dir=a")
    scores = pd.read_csv("a/fine_tuning.csv")
    start, result, baseline = scores["val/score"]
    assert result < start
    assert baseline > 0
    assert scores["model"].iloc[-1] == "dense"
    assert "worse than its start" in "".join(capsys.readouterr())
    assert raincast.load("a").label == "rainnet_pretrained_tuned"


def test_a_runs_folder_stands_for_its_checkpoint(command, small_training, small_data):
    command("train", *small_training, "run_dir=a")
    assert "1 x cpu, with precision 32-true" in Path("a/run.log").read_text()
    command("train", *small_training, "init_from=a", "run_dir=b")
    command("evaluate", *small_data, "checkpoint=b", "metrics=benchmark", "run_dir=c")
    assert set(pd.read_csv("c/scores.csv")["model"]) == {"rainnet_small_tuned"}


def test_the_weight_average_is_saved_and_resumed(command, small_training):
    def weights(run):
        return torch.load(f"{run}/checkpoints/last.ckpt", weights_only=True)

    settings = [*small_training, "scheduler=null", "calibrate=false"]
    command("train", *settings, "run_dir=plain")
    command("train", *settings, "ema_decay=0.9", "run_dir=whole")
    command("train", *settings, "ema_decay=0.9", "trainer.max_steps=2", "run_dir=parts")
    command("train", *settings, "ema_decay=0.9", "resume=auto", "run_dir=parts")
    plain, whole, parts = map(weights, ("plain", "whole", "parts"))
    torch.testing.assert_close(whole["current_model_state"], plain["state_dict"])
    torch.testing.assert_close(parts["state_dict"], whole["state_dict"])
    with pytest.raises(AssertionError):
        torch.testing.assert_close(whole["state_dict"], plain["state_dict"])


def test_debug_presets_do_what_they_say(command, small_data):
    settings = [*small_data, "model.network.width=2", "data.batch_size=2"]
    for preset in ("one_batch", "overfit", "profiler"):
        command("train", *settings, f"debug={preset}", f"run_dir={preset}")
    assert torch.load("one_batch/checkpoints/last.ckpt", weights_only=True)["global_step"] == 1
    losses = logged("overfit")["train/loss"].dropna()
    assert losses.iloc[-5:].max() < losses.iloc[0]
    assert "training_step" in Path("profiler/fit-profile.txt").read_text()


def test_tensorboard_shows_the_learning_rate_throughput_and_size(command, small_training):
    settings = ("logger=tensorboard", "trainer.log_every_n_steps=1", "scheduler=null")
    command("train", *small_training, *settings, "optimizer.lr=0.003", "run_dir=a")
    events = EventAccumulator(str(next(Path("a").rglob("events.out.*")))).Reload()
    assert events.Scalars("train/lr")[0].value == pytest.approx(0.003)
    assert events.Scalars("train/samples_per_s")[0].value > 0
    count = sum(weights.numel() for weights in raincast.load("a").parameters())
    assert events.Scalars("parameters")[0].value == count


def test_crps_and_a_users_metric_can_be_monitored(command, small_training):
    mine = "+validation_metrics.mine._target_=tests.models.mine.MeanForecast"
    settings = [*small_training, "data.samples_per_epoch=2"]
    command("train", *settings, "loss=crps", "monitor.name=val/crps", "run_dir=a")
    command("train", *settings, mine, "monitor.name=val/mine", "run_dir=b")
    for run, name, best in (("a", "val/crps", min), ("b", "val/mine", max)):
        saved = torch.load(f"{run}/checkpoints/best.ckpt", weights_only=True)["callbacks"]["Saving"]
        scores = logged(run)[name].dropna()
        assert scores.nunique() > 1
        assert saved == {"monitor": name, "best": pytest.approx(best(scores))}
