import logging
import os
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

import raincast
from raincast.data import RadarDataModule
from tests import made_up


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def surroundings():
    loggers = [logging.getLogger(name) for name in ("", "raincast", "lightning.pytorch")]
    return (
        [(logger.level, list(logger.handlers)) for logger in loggers],
        [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR2)],
        (Path.cwd(), os.environ.get("PL_GLOBAL_SEED"), list(warnings.filters)),
        torch.get_rng_state().tolist(),
        np.float32(1e-40) * np.float32(2) > 0,
    )


def test_python_gives_what_the_commands_write(command, small_training, small_data, small_store):
    command("train", *small_training, "loss=balanced", "run_dir=shell")
    command(
        "evaluate",
        *small_data,
        "checkpoint=shell/checkpoints/best.ckpt",
        "metrics=benchmark",
        "baselines=[dense]",
        "report=false",
        "run_dir=scored",
    )
    command("predict", f"source={small_store}", "model=dense")
    before = surroundings()
    for folder in ("a", "b"):
        run = raincast.train(loss="balanced", overrides=small_training, run_dir=folder)
    result = raincast.evaluate(
        run.best, baselines=["dense"], metrics="benchmark", overrides=small_data
    )
    nowcast = raincast.predict(small_store, model="dense")
    assert surroundings() == before
    logged = pd.read_csv("shell/logs/version_0/metrics.csv")["val/score"].max()
    assert (run.score, run.last.exists()) == (pytest.approx(logged), True)
    assert "Trained to step 4" in Path("b/run.log").read_text()
    np.testing.assert_allclose(result.scores["value"], pd.read_csv("scored/scores.csv")["value"])
    assert result.report.name == "report.html"
    assert result.report.exists()
    xr.testing.assert_equal(nowcast, xr.load_dataset("nowcast.nc"))


def test_objects_take_the_place_of_names(small_data, small_store):
    model = raincast.create(loss="threshold", overrides=["model.network.width=2", "data.steps=3"])
    untrained = model.exceedance(made_up.showers(4), 3)
    run = raincast.train(model, overrides=[*small_data, "trainer.max_steps=3"], run_dir="a")
    trained = model.exceedance(made_up.showers(4), 3)
    assert not np.allclose(trained, untrained)
    np.testing.assert_array_equal(
        raincast.load(run.last).exceedance(made_up.showers(4), 3), trained
    )
    dense = raincast.load("dense")
    scores = [*small_data, "metrics=benchmark", "report=false"]
    result = raincast.evaluate(dense, baselines=[model, "dense"], overrides=scores)
    assert result.summary.index.tolist() == ["dense", "rainnet_small", "dense (2)"]
    assert (result.summary.iloc[0].equals(result.summary.iloc[2]), result.report) == (True, None)
    frames = raincast.read(small_store)
    nowcast = raincast.predict(frames, dense, steps=2)
    np.testing.assert_array_equal(nowcast["precipitation_rate"], dense.nowcast(frames, 2))
    assert not list(Path().glob("*.nc"))


def test_it_works_inside_the_callers_own_hydra(small_store):
    with initialize_config_module("raincast.conf", version_base="1.3"):
        raincast.predict(small_store, "persistence", steps=1)
        assert compose("describe").history == 4


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("data.workers=many", "data.workers must be a whole number, not 'many'"),
        ("data.augment.flip=maybe", "data.augment.flip must be true or false"),
        ("data.selection.test.every_min=x", "data.selection.test.every_min must be a whole"),
        ("data.batch_size=0", "data.batch_size must be at least 1"),
        ("trainer.max_steps=soon", "trainer.max_steps must be a whole number"),
        ("compile=perhaps", "compile must be true or false"),
        ("monitor.mode=up", "monitor.mode cannot be 'up'"),
        ("+data.augment.blur=1", "no setting data.augment.blur"),
        ("sead=1", "Could not override 'sead'"),
    ],
)
def test_a_wrong_setting_is_refused_by_name(small_training, override, message):
    with pytest.raises(raincast.RaincastError, match=message):
        raincast.train(overrides=[*small_training, override])


def test_a_saved_config_resumes_its_run(command, small_training):
    command("train", *small_training, "run_dir=a")
    assert OmegaConf.load("a/config.yaml").model.network.width == 2
    saved = ("--config-path", Path("a").absolute(), "--config-name", "config")
    command("train", *saved, "resume=auto", "trainer.max_steps=6")
    assert torch.load("a/checkpoints/last.ckpt")["global_step"] == 6


@pytest.mark.parametrize("name", ["pretrained", "dense"])
def test_a_loaded_model_works_in_a_plain_trainer(small_store, name):
    model, data = (
        raincast.load(name),
        RadarDataModule(small_store, steps=2, split={"train": 0.4, "validation": 0.4, "test": 0.2}),
    )
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    trainer = lightning.Trainer(max_steps=2, limit_val_batches=1, **quiet)
    if name != "dense":
        trainer.fit(model, datamodule=data)
        assert trainer.callback_metrics["train/loss"] > 0
    last = trainer.predict(model, datamodule=data)[-1].rate[0]
    np.testing.assert_allclose(last, model.nowcast(raincast.read(small_store)[:-2], 2), atol=1e-5)


def test_a_baseline_predicts_without_torch(tmp_path):
    made_up.write_cf(tmp_path / "a.nc", frames := made_up.showers(4))
    program = """
import sys
sys.modules["torch"] = None
from raincast.commands.cli import main
for name in ("persistence", "dense", "sparse"):
    sys.argv[1:] = ["predict", "source=a.nc", f"model={name}", f"output={name}.nc"]
    main()
"""
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)
    for name in ("persistence", "dense", "sparse"):
        written = xr.load_dataset(f"{name}.nc")["precipitation_rate"]
        np.testing.assert_array_equal(
            written, raincast.load(name)(torch.from_numpy(frames)[None]).rate[0]
        )
