import math

import numpy as np
import pytest
import torch
from torch import nn

import raincast
from raincast.models.transforms import LogDepth, ScaledReflectivity
from tests.configs import composed, untrained

LOSSES = [
    "logcosh",
    "mae",
    "mse",
    "rmse",
    "balanced",
    "spectral",
    "threshold",
    "threshold loss.kind=jaccard",
]
NETWORKS = ["rainnet_small", "trajgru_small model.leads=3"]
PAIRINGS = [
    *(f"model={network} loss={loss}" for network in NETWORKS for loss in LOSSES),
    *(f"strategy={strategy}" for strategy in ("multi_step", "direct", "guided")),
    "strategy=guided loss=threshold",
]


class Increment(nn.Module):
    """A user's own network: the newest frame plus one."""

    def __init__(self):
        super().__init__()
        self.step = nn.Parameter(torch.ones(()))

    def forward(self, frames):
        return frames[:, -1:] + self.step


OWN_NETWORK = ("~model.network", f"+model.network._target_={__name__}.Increment")


def lowered(model, sample, updates):
    frames = raincast.read(sample).sel(time=slice("2018-05-13 15:00", None))[:8, 136:184, 110:158]
    frames = torch.from_numpy(frames.values)[None]
    past, future = frames[:, : model.history], frames[:, model.history :][:, : model.train_steps]
    optimizer, history = torch.optim.Adam(model.parameters(), 2e-3), []
    for _ in range(updates):
        optimizer.zero_grad()
        (loss := model.objective(past, future)).backward()
        optimizer.step()
        history.append(loss.item())
    # DDP needs a gradient for every parameter.
    assert all(parameter.grad is not None for parameter in model.parameters())
    return history[-1] / history[0]


@pytest.mark.slow
@pytest.mark.parametrize("pairing", PAIRINGS)
def test_each_pairing_lowers_its_loss_on_real_frames(sample, pairing):
    torch.manual_seed(0)
    assert lowered(untrained(*pairing.split()), sample, 30) < 0.95


@pytest.mark.parametrize("seed", range(8))
def test_the_small_network_learns_for_any_seed(sample, seed):
    torch.manual_seed(seed)
    # A dead head could only move its bias, by 0.002 an update.
    assert lowered(untrained(), sample, 30) < 0.8


def test_forecasts_are_fed_back_in_the_networks_units():
    forecast = untrained(*OWN_NETWORK).nowcast(np.full((4, 2, 2), 0.12), steps=3)
    expected = [(0.02 * math.e**step - 0.01) * 12 for step in (1, 2, 3)]
    np.testing.assert_allclose(forecast[:, 0, 0], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (("loss=threshold", "strategy=multi_step"), r"model\.rollout"),
        (("model=shipped/evolving", "loss=mae"), "unexpected keyword argument 'thresholds'"),
        ((*OWN_NETWORK, "loss=threshold"), r"into \(1, 15, 32, 32\)"),
        (("+model.network.depth=3",), "unexpected keyword argument 'depth'"),
        (("model.network._target_=nowhere.Net",), r"Cannot import nowhere\.Net"),
    ],
)
def test_what_does_not_fit_is_refused_before_training(overrides, message):
    with pytest.raises(raincast.RaincastError, match=message):
        untrained(*overrides)


def test_transforms_follow_the_papers_and_invert():
    rate = torch.tensor([0, 1, 12.0])
    np.testing.assert_allclose(LogDepth().encode(rate)[[0, 2]], np.log([0.01, 1.01]), rtol=1e-5)
    np.testing.assert_allclose(ScaledReflectivity().encode(rate)[:2], [0, 55.0103 / 82], rtol=1e-5)
    for transform in (LogDepth(), ScaledReflectivity()):
        np.testing.assert_allclose(transform.decode(transform.encode(rate)), rate, atol=1e-4)


@pytest.mark.parametrize(
    ("run", "condition", "heavy", "loss", "border"),
    [
        (1, "C1", True, "Balanced", 60),
        (2, "C4", False, "Balanced", 60),
        (3, "C1", False, "Balanced", 60),
        (4, "C1", False, "Balanced", 0),
        (5, "C1", False, "RMSE", 60),
    ],
)
def test_the_trajgru_experiments_are_the_thesis_table(run, condition, heavy, loss, border):
    settings = composed(f"experiment=trajgru_{run}", "data.path=x")
    selection = settings["data"]["selection"]
    assert (selection["condition"], selection["heavy"]) == (condition, heavy)
    assert (selection["test"]["condition"], selection["test"]["heavy"]) == ("C6", True)
    assert (settings["loss"]["_target_"], settings["loss"]["border"]) == (
        f"raincast.losses.{loss}",
        border,
    )
    assert (settings["scheduler"]["milestones"], settings["trainer"]["max_steps"]) == (
        [30000, 60000],
        100000,
    )


def test_the_rainnet_experiment_is_the_papers():
    settings = composed("experiment=rainnet_paper", "data.path=x")
    assert (settings["optimizer"]["lr"], settings["data"]["batch_size"]) == (1e-4, 2)
    assert settings["data"]["split"]["test"][10] == [
        "event 11",
        "2017-07-24T08:00",
        "2017-07-25T23:55",
    ]


def test_dry_is_zero_only_shifts_the_log_depth():
    rate, shifted = torch.tensor([0, 0.12, 12]), LogDepth(dry_is_zero=True)
    np.testing.assert_allclose(shifted.encode(rate), np.log([1, 2, 101]), atol=1e-6)
    np.testing.assert_allclose(shifted.decode(shifted.encode(rate)), rate, atol=1e-5)
