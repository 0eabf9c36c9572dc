"""What raincast passes to a user's model, which names it leaves free, and what it records."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from omegaconf import OmegaConf
from torch import nn

import raincast
from raincast.data import RadarDataModule
from raincast.metrics import MAE
from raincast.models import Forecast, MatchedMean, Nowcaster
from raincast.networks.rainnet import RainNet
from raincast.nowcasting.info import Resolution
from tests import made_up
from tests.configs import composed, untrained
from tests.models import mine
from tests.models.test_own_classes import QUICK, TRAINING

RAIN = made_up.showers(4, (32, 32))
ORDINARY = ["layers", "side", "validation", "loss", "divergence", "settings", "inputs", "mae"]


class Named(mine.Mine):
    def __init__(self):
        super().__init__(2)
        for name in ORDINARY:
            setattr(self, name, nn.Conv2d(4, 4, 1))

    def objective(self, past, future):
        for name in ORDINARY:
            past = getattr(self, name)(past.nan_to_num())
        return super().objective(past, future)


def test_a_models_modules_may_have_ordinary_names(small_store, tmp_path):
    model = Named()
    before = {name: getattr(model, name).weight.clone() for name in ORDINARY}
    run = raincast.train(model, data=small_store, overrides=TRAINING, run_dir=tmp_path)
    loaded = raincast.load(run.last, trust=True)
    for name in ORDINARY:
        assert torch.equal(getattr(loaded, name).weight, getattr(model, name).weight), name
        assert not torch.equal(getattr(loaded, name).weight, before[name]), name


def test_a_models_plain_values_may_have_ordinary_names():
    model = mine.Mine()
    model.layers, model.validation, model.predict = 3, False, "rain"
    assert model.nowcast(RAIN, 2).shape == (2, 32, 32)
    assert (model.layers, model.validation, model.predict) == (3, False, "rain")


@pytest.mark.parametrize(
    ("name", "value"),
    [("ensemble", nn.ReLU()), ("info", "text"), ("history", []), ("calibration", nn.ReLU())],
)
def test_a_name_that_raincast_needs_is_refused(name, value):
    with pytest.raises(raincast.RaincastError, match=f"needs the name `{name}`"):
        setattr(mine.Mine(), name, value)


def test_pretrained_has_three_of_raincasts_classes_as_bases():
    bases = type(raincast.load("pretrained")).__mro__[1:]
    names = [base.__name__ for base in bases if base.__module__.startswith("raincast")]
    assert names == ["Trainable", "Nowcaster", "Forecaster"]


@pytest.mark.parametrize(
    ("forecast", "expected"),
    [
        (lambda past, steps, probabilities, doubled=False: doubled, False),
        (lambda past, steps, probabilities, doubled=False, scale=None: scale, Resolution()),
        (lambda past, steps, *, scale: scale, Resolution()),
    ],
)
def test_the_resolution_goes_only_to_an_argument_that_asks_for_it(forecast, expected):
    from raincast.models.calling import call_method

    assert call_method(forecast, (RAIN, 1, True), Resolution()) == expected


class OnlyMembers(Nowcaster):
    def sample(self, past, steps, members):
        for _ in range(steps):
            yield past * torch.rand(len(past), members, 1, 1)


def test_a_model_with_only_members_forecasts_their_mean():
    mean = OnlyMembers().ensemble(RAIN, 2, members=20).mean(axis=0)
    np.testing.assert_allclose(OnlyMembers().nowcast(RAIN, 2), mean, rtol=1e-5, atol=1e-6)
    with pytest.raises(raincast.RaincastError, match="needs the method `forecast` or `sample`"):
        Nowcaster().nowcast(RAIN)


def test_a_models_own_noise_is_seeded_and_leaves_the_callers_numbers_alone():
    class Noisy(Nowcaster):
        def forecast(self, past, steps, probabilities):
            return Forecast(torch.rand_like(past))

    state, first = torch.get_rng_state(), Noisy().nowcast(RAIN, 1)
    assert torch.equal(torch.get_rng_state(), state)
    torch.rand(5)
    np.testing.assert_array_equal(Noisy().nowcast(RAIN, 1), first)


def test_calibration_gets_frames_whose_outages_are_filled(tmp_path):
    class Watching(mine.Mine):
        train_steps = 1

        def calibrate(self, sources):
            return {"driest": min(float(x["past"].mean((2, 3)).min()) for x in sources[0])}

    rain = made_up.showers(10, (64, 96), (2, 0))
    rain[4] = 0
    made_up.write_cf(tmp_path / "rain.nc", rain)
    model = Watching()
    split = {"train": None, "validation": "all", "test": None}
    raincast.calibrate(model, RadarDataModule(tmp_path / "rain.nc", steps=1, split=split))
    assert model.calibration["driest"] > 0.7 * rain[3].mean()


class Copied(RainNet):
    """RainNet under a path outside raincast."""


def test_the_automatic_growth_bound_goes_with_the_network_and_not_its_path():
    assert untrained(f"model.network._target_={__name__}.Copied").max_growth == 2


class Closeness(MAE):
    higher_is_better = True


@pytest.mark.parametrize(
    ("key", "target", "mode"),
    [("absolute", "raincast.metrics.MAE", "min"), ("error", f"{__name__}.Closeness", "max")],
)
def test_a_scores_direction_is_its_metrics(key, target, mode):
    settings = composed(f"+validation_metrics.{key}._target_={target}", f"monitor.name=val/{key}")
    assert settings["monitor"]["mode"] == mode


class Gan(mine.Adversarial):
    def configure_optimizers(self):
        return [self.new_optimizer(net.parameters()) for net in (self.generator, self.critic)]

    def training_step(self, batch, index):
        super().training_step(batch, index)
        self.log("train/mine", float(index))


class Diverging(Gan):
    def training_step(self, batch, index):
        self.manual_backward(self.critic.weight.sum() * torch.nan)
        self.optimizers()[0].step()


def trained(model, store, folder, *overrides):
    settings = [*TRAINING, "trainer.max_steps=8", "trainer.log_every_n_steps=2", *overrides]
    raincast.train(model, data=store, overrides=settings, run_dir=folder)
    return OmegaConf.load(folder / "config.yaml")


def test_two_optimisers_share_the_settings_and_one_step_axis(small_store, tmp_path):
    assert trained(Gan(), small_store, tmp_path, "optimizer.lr=0.25").optimizer.lr == 0.25
    log = pd.read_csv(tmp_path / "logs/version_0/metrics.csv")
    assert log["train/lr"].dropna().tolist() == [0.25, 0.25]
    for column in ("train/lr", "train/mine"):
        assert log.dropna(subset=column)["step"].tolist() == [1, 3]


def test_a_loss_that_is_not_finite_stops_two_optimisers_too(small_store, tmp_path):
    with pytest.raises(raincast.RaincastError, match="The loss is not finite"):
        trained(Diverging(), small_store, tmp_path)


def test_settings_that_a_model_does_not_use_are_not_recorded(small_store, tmp_path, caplog):
    caplog.set_level(logging.WARNING)
    plain = trained(mine.Adversarial(), small_store, tmp_path / "plain")
    assert (plain.optimizer, plain.scheduler, plain.loss) == ({}, None, {})
    assert "does not use" not in caplog.text
    trained(mine.Adversarial(), small_store, tmp_path / "set", "optimizer.lr=0.5", "loss=mae")
    assert "does not use the setting `optimizer`" in caplog.text
    assert "does not use the setting `loss`" in caplog.text
    header = torch.load(tmp_path / "set/checkpoints/best.ckpt")["raincast"]
    assert header["run"]["optimizer"] == {}


def test_random_lead_times_are_refused_for_a_model_that_is_not_told_them(command, small_training):
    with pytest.raises(SystemExit, match="timing draws targets at random lead times"):
        command("train", *small_training, "data.augment.timing={targets:2}", "run_dir=a")


def test_a_matched_mean_takes_only_what_its_extra_model_takes(small_store):
    sharp = MatchedMean(
        model=raincast.load("pretrained"), extra=raincast.load("rainnet_pretrained")
    )
    with pytest.raises(raincast.RaincastError, match="time step of 5 min, but the data has 15"):
        sharp.nowcast(raincast.read(small_store)[::3])


def test_a_model_from_the_users_config_folder_can_be_a_baseline(command, small_store):
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/fading.yaml").write_text(f"_target_: {mine.__name__}.Fading\n")
    data = ("data=radar", f"data.path={small_store}", "data.steps=2", "metrics=benchmark", *QUICK)
    models = ("model=persistence", "baselines=[fading]", "report=false", "run_dir=a")
    command("evaluate", "--config-dir", "mine", *data, *models)
    assert pd.read_csv("a/scores.csv")["model"].unique().tolist() == ["persistence", "fading"]
