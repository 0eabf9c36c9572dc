"""ConvLSTM, PredRNN, SimVP and SmaAt-UNet, and the generative model around any of them."""

import numpy as np
import onnxruntime
import pytest
import torch

import raincast
from raincast.checkpoints.export import export_onnx
from raincast.nowcasting import tiles
from tests import made_up
from tests.processes import finish, start

PUBLISHED = {"convlstm": 15.0e6, "predrnn": 23.8e6, "simvp": 46.8e6, "smaat_unet": 4_033_537}
SMALL = [f"{name}_small" for name in PUBLISHED]
RAIN = made_up.showers(4, (45, 67))


def shaken(name, *overrides, loss=None):
    """A model whose weights all matter, as no head of zeros lets them."""
    torch.manual_seed(0)
    model = raincast.create(name, loss=loss, overrides=["data.steps=2", *overrides])
    for weights in model.parameters():
        weights.data += 0.02 * torch.randn_like(weights)
    weights.data += 1  # the head's bias, without which some networks forecast no rain
    return model


@pytest.mark.parametrize(("name", "size"), PUBLISHED.items())
def test_a_network_has_its_published_size(name, size):
    model = raincast.create(name, overrides=["data.steps=10"])
    assert sum(x.numel() for x in model.parameters()) == pytest.approx(size, rel=0.004)


@pytest.mark.parametrize("loss", ["balanced", "threshold", "spectral", "crps"])
@pytest.mark.parametrize("name", SMALL)
def test_each_loss_reaches_every_weight(name, loss):
    model, frames = shaken(name, loss=loss), torch.tensor(made_up.showers(6, (32, 32)))
    past, future = frames.expand(2, -1, -1, -1).split([4, 2], dim=1)
    model.objective(past, future).backward()
    assert [key for key, x in model.named_parameters() if x.grad is None] == []
    assert model.nowcast(RAIN, 2).shape == (2, 45, 67)


@pytest.mark.parametrize("name", SMALL)
def test_an_exported_network_forecasts_the_same_on_another_grid(name, tmp_path):
    model = shaken(name)
    export_onnx(model, tmp_path / "a.onnx", steps=2)
    (rate,) = onnxruntime.InferenceSession(tmp_path / "a.onnx").run(None, {"past": RAIN[None]})
    np.testing.assert_allclose(rate[0], model.nowcast(RAIN, 2), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", SMALL)
def test_tiles_give_the_whole_grids_forecast(name, monkeypatch):
    model, rain = shaken(name, "model.max_growth=null"), made_up.showers(4, (64, 512))
    whole = model.nowcast(rain, 2)
    monkeypatch.setattr(tiles, "LARGEST_WHOLE", 0)
    monkeypatch.setattr(tiles, "SIDE", 256)
    # SmaAt-UNet's attention pools over all that it sees.
    limit = 0.02 if name.startswith("smaat") else 1e-4
    assert np.abs(model.nowcast(rain, 2) - whole).mean() < limit * whole.mean()


@pytest.mark.slow
def test_they_train_on_two_ranks(small_data, tmp_path):
    # The kinds that differ between ranks: a recurrence, batch statistics and a frozen base.
    models = "predrnn_small,smaat_unet_small,residual_diffusion"
    quick = ("trainer.max_steps=2", "data.batch_size=2", "calibrate=false", "data.steps=1")
    ranks = ("trainer=ddp_cpu", "trainer.limit_val_batches=1", "run_dir=a")
    finish(start("train", "-m", f"model={models}", *small_data, *quick, *ranks, cwd=tmp_path))
    assert len(list(tmp_path.glob("a/*/checkpoints/weights.ckpt"))) == 3


def test_residual_diffusion_holds_its_trained_base_and_leaves_it_as_it_was(
    command, small_data, tmp_path
):
    quick = (*small_data, "trainer.max_steps=2", "trainer.limit_val_batches=1")
    command("train", "model=simvp_small", *quick, "run_dir=base")
    command("train", "model=residual_diffusion", "model.base=base", *quick, "run_dir=a")
    expected = raincast.load("base").nowcast(RAIN, 3)
    (tmp_path / "base").rename(tmp_path / "gone")
    model = raincast.load("a/checkpoints/weights.ckpt")
    np.testing.assert_array_equal(model.nowcast(RAIN, 3), expected)
    members = model.ensemble(RAIN, 3, members=2)
    assert np.abs(members[0] - members[1]).mean() > 0


def test_residual_diffusion_learns_an_error_that_is_always_the_same():
    torch.manual_seed(0)
    settings = ["model.base=persistence", "data.steps=1", "model.network.depth=2"]
    model = raincast.create("residual_diffusion", overrides=settings)
    optimizer = torch.optim.Adam(model.network.parameters(), 5e-3)
    past = torch.full((2, 1, 16, 16), 2.0)
    for _ in range(150):
        optimizer.zero_grad()
        model.objective(past, 3 * past).backward()
        optimizer.step()
    assert model.ensemble(past[0].numpy(), 1, members=8).mean() == pytest.approx(6, rel=0.15)
