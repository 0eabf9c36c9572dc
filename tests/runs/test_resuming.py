"""A training that is stopped and resumed, with the same settings or with others."""

import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning import Callback
from omegaconf import OmegaConf

import raincast
from tests import made_up
from tests.models import mine

TINY = (
    *("logger=csv", "trainer.enable_progress_bar=false", "trainer.log_every_n_steps=1"),
    *("calibrate=false", "data.steps=1", "data.augment.crop=32", "data.batch_size=1"),
    *("data.samples_per_epoch=4", "trainer.limit_val_batches=2"),
)
NETWORK = ("model.network.width=1", "model.network.dropout=0.3")
EARLY = "+callbacks.early={_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:val/loss"
PLATEAU = "+scheduler={_target_:torch.optim.lr_scheduler.ReduceLROnPlateau,patience:0,threshold:9}"
RUNS = {
    "average": (*NETWORK, "trainer.max_steps=10", "ema_decay=0.8", "+trainer.val_check_interval=3"),
    "noise": (
        *(*NETWORK, "loss=crps", "scheduler=null", "trainer.max_steps=-1", "trainer.max_epochs=3"),
        *("trainer.accumulate_grad_batches=2", "+trainer.check_val_every_n_epoch=2"),
    ),
    "plateau": (
        *(*NETWORK, "trainer.max_steps=99", "trainer.limit_train_batches=3", "~scheduler", PLATEAU),
        EARLY + ",min_delta:9,patience:3}",
    ),
    "two optimisers": ("trainer.max_steps=20",),
}
POINTS = ("on_after_backward", "on_validation_batch_start", "on_save_checkpoint", "on_train_end")


class Killed(BaseException):
    pass


class Stop(Callback):
    """Counts the calls of each of `POINTS`, and ends the process at the planned one."""

    plan, calls = None, None

    def reach(self, point):
        Stop.calls[point] += 1
        if Stop.plan and Stop.plan[:2] == (point, Stop.calls[point]):
            is_polite, Stop.plan = Stop.plan[2], None
            if not is_polite:
                raise Killed
            os.kill(os.getpid(), signal.SIGTERM)


for name in POINTS:
    setattr(Stop, name, lambda self, *_, point=name, **__: self.reach(point))


class NoisyGan(mine.Adversarial):
    def configure_optimizers(self):
        return [self.new_optimizer(net.parameters()) for net in (self.generator, self.critic)]

    def training_step(self, batch, index):
        noisy = batch["past"] + torch.rand_like(batch["past"]) + np.random.rand()
        super().training_step({**batch, "past": noisy}, index)


@pytest.fixture
def train(small_store, tmp_path):
    def run(folder, *overrides, model="rainnet_small", **options):
        options |= {"overrides": [*TINY, *overrides], "run_dir": tmp_path / folder}
        return raincast.train(model, **{"data": small_store, **options})

    return run


def outcome(run):
    last, best = (torch.load(path, weights_only=True) for path in (run.last, run.best))
    (log,) = map(pd.read_csv, run.folder.glob("logs/*/metrics.csv"))
    weights = [last["state_dict"], last.get("current_model_state", {}), best["state_dict"]]
    return weights, (run.score, best["global_step"]), log.drop(columns="train/samples_per_s")


def files(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.slow
@pytest.mark.parametrize("kind", RUNS)
def test_a_run_that_is_stopped_anywhere_ends_as_an_unbroken_one(train, kind):
    def attempt(folder, plan=None):
        torch.manual_seed(0)
        Stop.plan, Stop.calls = plan, dict.fromkeys(POINTS, 0)
        model = NoisyGan() if kind == "two optimisers" else "rainnet_small"
        planted = f"+callbacks.stop._target_={__name__}.Stop"
        return train(folder, *RUNS[kind], planted, model=model, resume="auto")

    weights, best, log = outcome(attempt("whole"))
    assert log["step"].max() == log.dropna(subset="val/mae")["step"].max()
    if kind == "plateau":
        assert log["train/lr"].dropna().nunique() == 3  # lowered twice before the early stop
    calls, random = dict(Stop.calls), np.random.default_rng(len(kind))
    for number, point in enumerate([*POINTS[:3], *POINTS]):
        plan = (point, random.integers(calls[point]) + 1, number < 3)
        with pytest.raises(SystemExit if plan[2] else Killed):
            attempt(str(number), plan)
        again = outcome(attempt(str(number)))
        torch.testing.assert_close(again[0], weights, rtol=0, atol=0, msg=str(plan))
        assert again[1] == best, plan
        pd.testing.assert_frame_equal(again[2], log, obj=str(plan))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("model.network.width=2", "network.width was 1"),
        ("optimizer._target_=torch.optim.SGD", "optimizer._target_ was torch.optim.Adam"),
        ("+optimizer.weight_decay=0.1", "optimizer.weight_decay was not set"),
        ("loss=mae", "loss._target_"),
        ("seed=1", "seed was 0"),
        ("data.augment.flip=false", "data.augment.flip was True"),
        ("ema_decay=0.9", "ema_decay"),
        ("trainer.max_steps=1", "trainer.max_steps=1 is less than the 2"),
    ],
)
def test_a_change_that_cannot_take_effect_is_named_and_touches_nothing(train, change, named):
    folder = train("a", *NETWORK, "trainer.max_steps=2").folder
    before = files(folder)
    with pytest.raises(raincast.RaincastError, match=named):
        train("a", *NETWORK, "trainer.max_steps=4", change, resume="auto")
    assert files(folder) == before


def test_a_new_rate_and_length_take_effect_at_the_first_step(train):
    train("a", *NETWORK, "trainer.max_steps=2", "+scheduler.warmup=0")
    longer = ("trainer.max_steps=6", "+scheduler.warmup=0", "optimizer.lr=0.5")
    run = train("a", *NETWORK, *longer, resume="auto")
    rates = outcome(run)[2].set_index("step")["train/lr"].dropna()
    # The log has the rate that follows each step.
    np.testing.assert_allclose(
        rates[2:], 0.25 * (1 + np.cos(np.pi * np.arange(3, 7) / 6)), atol=1e-9
    )
    assert OmegaConf.load(run.folder / "config.yaml").optimizer.lr == 0.5


def test_other_settings_take_effect_in_a_new_folder_and_choose_the_best_anew(train):
    first = train("a", *NETWORK, "trainer.max_steps=4", "monitor.name=val/loss")
    other = ("trainer.max_steps=5", "monitor.name=val/loss", "loss=mse")
    second = train("b", *NETWORK, *other, resume=first.last)
    assert second.score > first.score  # so the first would have stayed the best
    assert torch.load(second.best)["global_step"] == 5


def test_a_finished_training_gives_its_result_and_touches_nothing(train, caplog):
    first = train("a", *NETWORK, "trainer.max_steps=2")
    before = files(first.folder)
    assert train("a", *NETWORK, "trainer.max_steps=2", "trainer.log_every_n_steps=9") == first
    assert "has finished" in caplog.text
    assert files(first.folder) == before


def test_frames_that_shift_the_splits_are_noticed_and_a_moved_archive_is_not(
    train, tmp_path, caplog
):
    rain = made_up.showers(80, (32, 32))
    for name in ("old", "moved"):
        (tmp_path / name).mkdir()
        made_up.write_cf(tmp_path / name / "1.nc", rain[:60])
    train("a", *NETWORK, "trainer.max_steps=1", data=tmp_path / "old")
    train("a", *NETWORK, "trainer.max_steps=2", data=tmp_path / "moved", resume="auto")
    assert "have changed" not in caplog.text
    made_up.write_cf(tmp_path / "moved" / "2.nc", rain[60:], made_up.times(20, first=60))
    train("a", *NETWORK, "trainer.max_steps=3", data=tmp_path / "moved", resume="auto")
    assert "data.split.validation have changed" in caplog.text
    with pytest.raises(raincast.RaincastError, match=r"data\.path was"):
        train("a", *NETWORK, "trainer.max_steps=4", data=tmp_path / "old", resume="auto")


def test_lightnings_own_checkpoints_can_be_added(train, tmp_path):
    kept = "+callbacks.each={_target_:lightning.pytorch.callbacks.ModelCheckpoint,save_top_k:-1}"
    run = train("a", *NETWORK, "trainer.max_steps=8", kept)
    paths = sorted(run.folder.glob("logs/version_0/checkpoints/*.ckpt"))
    assert [raincast.load(path).history for path in paths] == [4, 4]


def test_a_score_that_is_never_defined_names_no_best_model(train, tmp_path, caplog):
    rain = made_up.showers(60, (32, 32))
    rain[40:] = 0
    data = made_up.write_cf(tmp_path / "dry.nc", rain)
    run = train("a", *NETWORK, "trainer.max_steps=1", "model.max_growth=2", data=data)
    assert run.score is None
    assert "val/score was never defined" in caplog.text
    assert "The best model" not in caplog.text


def test_a_run_keeps_a_copy_of_the_users_code(train):
    run = train("a", "trainer.max_steps=1", model=mine.Adversarial())
    assert files(run.folder / "source") == {
        run.folder / "source/tests/models/mine.py": Path(mine.__file__).read_bytes()
    }
