"""What training adds to a network: cut-offs, intensities, a bound and a growing rollout."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import raincast
from raincast.models.optimizers import Muon
from raincast.postprocessing.calibration import (
    best_blend_weights,
    best_cutoffs,
    probability_matched,
)
from tests import made_up
from tests.configs import composed, untrained
from tests.models.test_learning import OWN_NETWORK

RAIN = made_up.showers(4, (48, 48))


def test_the_cut_off_with_the_best_csi_is_found():
    # From 0.3 the CSI is 3/4, from 0.1 it is 3/6, and from 0.6 it is 1/3. 5 mm/h never comes.
    chance = np.float32([0.1, 0.1, 0.3, 0.3, 0.3, 0.6, 0.9]).reshape(1, 1, 1, -1).repeat(2, axis=1)
    observed = np.float32([[[0, 0, 2, 2, 0, 2, np.nan]]])
    ((light, heavy),) = best_cutoffs([[(chance, observed)]], [1, 5], 0.5)
    assert (0.1 < light <= 0.3, heavy) == (True, 0.5)


def test_matching_gives_back_the_intensities_that_a_forecast_has_lost():
    newest = torch.from_numpy(RAIN[None, -1:])
    np.testing.assert_allclose(
        probability_matched(newest.sqrt(), newest), newest, rtol=0.03, atol=1e-3
    )
    assert not probability_matched(newest * 0, newest + 1).any()


def test_intensities_are_corrected_only_at_leads_where_that_pays():
    observed = RAIN[:2]
    plain, other = (
        np.stack([observed[0] / 9, observed[1]]),
        np.stack([observed[0], observed[1] * 3]),
    )
    assert best_blend_weights([[(np.stack([plain, other]), observed)]]) == [1, 0]


@pytest.mark.parametrize(("loss", "key"), [("logcosh", "matching"), ("threshold", "cutoffs")])
def test_training_ends_with_a_calibration_that_can_be_turned_off(
    command, small_training, loss, key
):
    command("train", *small_training, f"loss={loss}", "run_dir=a")
    command("train", *small_training, f"loss={loss}", "calibrate=false", "run_dir=b")
    model, plain = (raincast.load(f"{run}/checkpoints/weights.ckpt") for run in "ab")
    assert (len(model.calibration[key]), plain.calibration) == (3, {})
    off = raincast.load("a/checkpoints/best.ckpt", calibrated=False)
    np.testing.assert_array_equal(off.nowcast(RAIN, 3), plain.nowcast(RAIN, 3))
    scores = [*small_training[:5], "part=validation", "report=false", "metrics=benchmark"]
    with_it, without = (
        raincast.evaluate("a/checkpoints/best.ckpt", overrides=[*scores, f"calibrated={on}"]).score
        for on in (True, False)
    )
    assert with_it > without


def test_the_papers_rainnet_has_no_calibration_and_no_bound():
    for settings in (
        composed("model=rainnet"),
        composed("experiment=rainnet_paper", "data.path=x"),
    ):
        assert (settings["calibrate"], settings["model"]["max_growth"]) == (False, None)


def test_a_recursion_that_would_run_away_stays_bounded():
    rain = np.pad(RAIN, [(0, 0), (1, 1), (1, 1)])  # with a dry edge, none can flow in
    forecast = untrained(*OWN_NETWORK, "model.max_growth=2").nowcast(rain, 36)
    growth = forecast.mean(axis=(1, 2)) / rain[-1].mean()
    assert 1.8 < growth.min() <= growth.max() < 2.001
    assert (untrained().max_growth, untrained(*OWN_NETWORK).max_growth) == (2, None)


def test_the_balanced_loss_trains_through_bounded_steps_unless_told_otherwise():
    narrow = ["model.network.width=1"]
    model = raincast.create("rainnet", loss="balanced", overrides=narrow)
    assert (model.train_steps, model.max_growth) == (3, 2)
    assert raincast.create(loss="balanced", overrides=[*narrow, "model.rollout=1"]).train_steps == 1
    assert (
        raincast.create(loss="balanced", overrides=[*narrow, "strategy=direct"]).train_steps == 12
    )


def test_a_readout_starts_from_the_networks_own_skill():
    rates = raincast.load("rainnet_pretrained", calibrated=False)
    model = raincast.create("shipped/rainnet", loss="threshold")
    model.load_state_dict(rates.state_dict(), strict=False)
    agree = (model.nowcast(RAIN, 14) >= 1) == (rates.nowcast(RAIN, 14) >= 1)
    assert agree.mean() > 0.999


@pytest.mark.slow
def test_shipped_weights_bring_their_design_and_each_source_is_scored(
    command, small_data, small_store, capsys
):
    sources = "data.sources=[{name:fine},{name:coarse,coarsen:2,share:2}]"
    brief = (
        "trainer.max_steps=2",
        "data.augment.crop=16",
        "data.split.validation=0.2",
        "data.split.test=0.1",
    )
    for name in ("rainnet_pretrained", "pretrained"):
        command("train", *small_data, f"init_from={name}", sources, *brief, f"run_dir={name}")
        assert "took every layer" in capsys.readouterr().err
        log = pd.read_csv(f"{name}/logs/version_0/metrics.csv").dropna(subset="val/mae").iloc[0]
        assert log["val/fine/mae"] != log["val/coarse/mae"]
        assert log["val/mae"] == pytest.approx((log["val/fine/mae"] + log["val/coarse/mae"]) / 2)


def test_runs_of_one_name_are_reported_with_their_range(command, small_training, small_data):
    command("train", "-m", *small_training, "seed=1,2", "run_dir=s")
    models = ("model=dense", "baselines=[s/*/checkpoints/best.ckpt]", "metrics=benchmark")
    command("evaluate", *small_data, *models, "run_dir=a")
    each = pd.read_csv("a/scores.csv").query("metric == 'mae' and model != 'dense'")
    each = each.groupby("model")["value"].mean()
    row = pd.read_csv("a/seeds.csv").query("model == 'rainnet_small' and score == 'MAE'").iloc[0]
    assert row[["runs", "mean", "low", "high"]].tolist() == pytest.approx(
        [2, each.mean(), each.min(), each.max()]
    )
    assert Path("a/figures/tradeoff.png").exists()


def test_muon_steps_as_torchs_own_does_on_a_matrix():
    torch.manual_seed(0)
    gradient, steps = torch.randn(16, 64) * torch.logspace(0, -1, 16)[:, None], []
    for kind, shape in ((Muon, (16, 4, 4, 4)), (torch.optim.Muon, (16, 64))):
        weights = torch.nn.Parameter(torch.zeros(shape))
        weights.grad = gradient.reshape(shape).clone()
        options = {} if kind is Muon else {"ns_steps": 4}
        kind([weights], lr=0.1, **options).step()
        steps.append(weights.detach().flatten())
    assert torch.cosine_similarity(*steps, dim=0) > 0.99
    assert steps[0].square().mean().sqrt() == pytest.approx(0.02, rel=1e-3)


def test_the_shipped_rainnet_keeps_up_with_fast_rain():
    rain, model = made_up.showers(7, (96, 128), (8, -3)), raincast.load("rainnet_pretrained")

    def agreement():
        return np.corrcoef(*(x[-1, :80, 30:].ravel() for x in (model.nowcast(rain[:4], 3), rain)))

    assert agreement()[0, 1] > 0.9
    model.max_speed = None
    assert agreement()[0, 1] < 0.7


@pytest.mark.parametrize("size", [1e-24, 1e-20, 1e-30])
def test_muon_takes_its_usual_step_on_a_vanishing_gradient(size):
    torch.manual_seed(0)
    weights = torch.nn.Parameter(torch.zeros(16, 64))
    weights.grad = size * torch.randn(16, 64)
    torch.set_flush_denormal(True)  # as in training
    try:
        Muon([weights], lr=0.1).step()
    finally:
        torch.set_flush_denormal(False)
    assert weights.square().mean().sqrt().item() == pytest.approx(0.02, rel=1e-3)
