"""A user's own model, baseline, loss and metric, from outside the package."""

import lightning
import numpy as np
import pytest
import torch

import raincast
from raincast.data import RadarDataModule
from raincast.models import Forecast
from tests import made_up
from tests.models import mine

RAIN = made_up.showers(4, (48, 56))
QUICK = ["logger=csv", "trainer.enable_progress_bar=false"]
TRAINING = [*QUICK, "trainer.max_steps=6", "data.batch_size=2"]
TRAINING += ["data.split.train=0.5", "data.split.validation=0.3"]


def test_a_trainable_trains_reloads_with_its_arguments_and_is_scored(small_store, tmp_path):
    model = mine.Mine(5)
    before = model.nowcast(RAIN, 6)
    run = raincast.train(model, data=small_store, overrides=TRAINING, run_dir=tmp_path / "a")
    loaded = raincast.load(run.last, trust=True)
    assert (loaded.network[0].out_channels, loaded.step_min, loaded.label) == (5, 5, "Mine")
    np.testing.assert_array_equal(loaded.nowcast(RAIN, 6), model.nowcast(RAIN, 6))
    assert not np.allclose(loaded.nowcast(RAIN, 6), before)
    scoring = [*QUICK, "data.steps=6", "report=false", "trust=true"]
    result = raincast.evaluate(
        run.best, data=small_store, overrides=scoring, run_dir=tmp_path / "b"
    )
    assert result.summary.loc["Mine", "MAE"] > 0
    with pytest.raises(raincast.RaincastError, match="Mine gives 6 lead times, but 7 were"):
        loaded.nowcast(RAIN, 7)


def test_a_trainable_trains_from_the_command_line_and_in_a_plain_trainer(command, small_store):
    own = ("~model", f"+model._target_={mine.__name__}.Mine", "+model.width=3")
    command("train", "data=radar", f"data.path={small_store}", *own, *TRAINING, "run_dir=a")
    model = raincast.load("a/checkpoints/best.ckpt", trust=True)
    trainer = lightning.Trainer(max_steps=2, logger=False, enable_checkpointing=False)
    trainer.fit(model, datamodule=RadarDataModule(small_store, split={"validation": None}))
    trainer.save_checkpoint("b.ckpt")
    assert raincast.load("b.ckpt", trust=True).network[0].out_channels == 3


def test_one_more_method_gives_members():
    members = mine.Noisy().ensemble(RAIN, 2, members=3)
    assert members.shape == (3, 2, 48, 56)
    assert len({member.tobytes() for member in members}) == 3
    with pytest.raises(raincast.RaincastError, match="gives 6 lead times"):
        mine.Noisy().ensemble(RAIN, 7)


def test_two_optimisers_work_as_in_plain_lightning(small_store, tmp_path):
    model = mine.Adversarial()
    before = {name: weights.clone() for name, weights in model.state_dict().items()}
    settings = [*TRAINING, "trainer.max_steps=5"]  # which the two optimisers' steps jump over
    run = raincast.train(model, data=small_store, overrides=settings, run_dir=tmp_path)
    after = raincast.load(run.best, trust=True).state_dict()
    assert run.score is not None
    assert not any(torch.equal(before[k], after[k]) for k in ("generator.weight", "critic.weight"))


def test_an_argument_that_no_checkpoint_can_hold_is_refused_before_training(small_store, tmp_path):
    class Activated(mine.Mine):
        def __init__(self, activation):
            super().__init__()

    with pytest.raises(raincast.RaincastError, match="argument activation is a ReLU"):
        raincast.train(Activated(torch.nn.ReLU()), data=small_store, run_dir=tmp_path)


def test_a_forecast_of_the_wrong_shape_is_refused():
    class Cropping(mine.Mine):
        def forecast(self, past, steps, probabilities):
            return Forecast(past[:, :steps, :1])

    with pytest.raises(raincast.RaincastError, match=r"\(1, 2, 48, 56\), but gave \(1, 2, 1, 56\)"):
        Cropping().nowcast(RAIN, 2)


def test_a_baseline_loss_and_metric_are_trained_with_and_scored(command, small_training):
    assert mine.Fading().nowcast(RAIN, 2).dtype == np.float32
    command("train", *small_training, f"loss._target_={mine.__name__}.Huber", "run_dir=a")
    store = small_training[1].partition("=")[2]
    metric = f"+metrics.mine._target_={mine.__name__}.MeanForecast"
    scores = raincast.evaluate(
        mine.Fading(), baselines=["persistence", "a/checkpoints/best.ckpt"], data=store,
        metrics="benchmark", overrides=[*QUICK, metric, "data.steps=2", "report=false"],
    ).scores.query("metric == 'mean_forecast'")  # fmt: skip
    fading, still, trained = scores["value"].to_numpy().reshape(3, 2)
    np.testing.assert_allclose(fading / still, [0.5, 0.25], rtol=1e-5)
    assert np.isfinite(trained).all()
