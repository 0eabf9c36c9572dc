"""A researcher's own network: of one size, with predictors, and on a colleague's machine."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import raincast
from raincast.models.windows import CELLS_AT_ONCE, in_windows
from raincast.runs.own_code import own_code
from tests import made_up

QUICK = ["data=radar", "data.path=rain.nc", "data.steps=2", "trainer.max_steps=2", "logger=csv"]
QUICK += ["calibrate=false", "data.batch_size=2", "data.validation_cases=1", "run_dir=a"]
QUICK += ["model=own", f"model.network._target_={__name__}.Positioned"]


class Positioned(nn.Module):
    """Takes 32 x 32 cells alone, and notes what it is given."""

    def __init__(self, in_channels, out_channels, layer_channels):
        super().__init__()
        self.mix = nn.Conv2d(in_channels + layer_channels, out_channels, 1)
        self.position = nn.Parameter(torch.zeros(32, 32))

    def forward(self, frames, layers):
        self.given = layers
        return self.mix(torch.cat([frames, layers], dim=1)) + self.position


@pytest.fixture
def rain(command):
    made_up.write_cf("rain.nc", made_up.showers(60, (40, 72), (1, 0)))


def test_a_network_of_one_size_needs_a_window_and_then_gets_its_predictors(rain, command):
    with pytest.raises(SystemExit, match=r"model\.window"):
        command("train", *QUICK, "data.augment.crop=32")
    command("train", *QUICK, "model.window=32", "+layers.time_of_day=true")
    model = raincast.load("a", trust=True)
    assert model.nowcast(raincast.read("rain.nc"), 2).shape == (2, 40, 72)
    assert model.network.given.shape[1:] == (2, 32, 32)
    assert model.network.given.any()
    assert not any(name.startswith("side") for name in model.state_dict())


@pytest.mark.parametrize("shape", [(20, 90), (70, 45), (700, 700)])
def test_windows_leave_no_seam_and_come_in_groups_of_one_size(shape):
    cells = []

    def zero_padded(window):
        assert window.shape[-2:] == (32, 32)
        cells.append(window[:, 0].numel())
        return nn.functional.avg_pool2d(window, 3, 1, 1)  # a third too low at its edges

    steady = in_windows(zero_padded, torch.full((1, 1, *shape), 5.0), 32)
    np.testing.assert_allclose(steady[..., 1:-1, 1:-1], 5, rtol=0.01)
    assert max(cells) <= CELLS_AT_ONCE
    fields = torch.rand(2, 3, *shape, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(in_windows(lambda window: window, fields, 32), fields)


def test_a_model_accepts_each_resolution_that_it_was_trained_on(rain, command):
    sources = "data.sources=[{name:a},{name:b,thin:2,coarsen:2}]"
    small = ("model=rainnet_small", "data.augment.crop=16", "data.split.validation=null")
    command("train", *QUICK[:-2], *small, sources)
    info = raincast.load("a").info
    assert (info.step_min, info.cell_km) == ((5, 10), (1, 2))


def test_each_term_of_a_summed_loss_is_logged(rain, command):
    terms = "{near:{_target_:raincast.losses.MAE},far:{_target_:raincast.losses.MSE}}"
    loss = ("loss._target_=raincast.losses.WeightedSum", f"+loss.terms={terms}")
    every = ("+loss.weights.far=3", "trainer.log_every_n_steps=1")
    command("train", *QUICK, "model.window=32", *loss, *every)
    log = pd.read_csv(next(Path("a").rglob("metrics.csv"))).dropna(subset="train/loss")
    total = log["train/loss_near"] + 3 * log["train/loss_far"]
    np.testing.assert_allclose(total, log["train/loss"], rtol=1e-5)


def test_a_runs_source_holds_all_that_the_model_imports(tmp_path, monkeypatch):
    files = {
        "lab/__init__.py": "",
        "lab/net.py": "import numpy\nfrom . import blocks\nclass Net:\n def f(_): import late",
        "lab/blocks.py": "from lab.deep.leaf import x",
        "lab/deep/leaf.py": "x = 1",
        "late.py": "",
    }
    for name, text in {**files, "unused.py": ""}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    assert set(own_code({"_target_": "lab.net.Net"})) == set(files)


@pytest.mark.parametrize("name", ["rainnet_pretrained", "trajgru_pretrained"])
def test_a_front_that_has_just_entered_keeps_its_rain(name):
    texture = 2 + made_up.showers(1, (64, 160), (0, 0))[0] / 4
    past = np.zeros((4, 64, 192), np.float32)
    for frame, front in zip(past, (98, 102, 106, 110), strict=True):
        frame[:, :front] = texture[:, -front:]
    model = raincast.load(name)
    wide = model.nowcast(past)[-1][:, 144:158].mean()
    assert model.nowcast(past[..., 96:].copy())[-1][:, 48:62].mean() > 0.6 * wide


def test_a_network_with_no_weights_is_refused_as_untrained():
    with pytest.raises(raincast.RaincastError, match="no weights yet"):
        raincast.load("convlstm_small")
