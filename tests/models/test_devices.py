"""What keeps a GPU busy, as far as a CPU can show it."""

import json
import os
import sys
from collections import Counter
from contextlib import nullcontext

import lightning
import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import raincast
from raincast.data import RadarDataModule
from raincast.models.divergence import Divergence
from tests.configs import untrained
from tests.processes import finish, start

SMALL = {
    "rainnet_small": ["model.network.width=2"],
    "trajgru_small": ["model.leads=3"],
    "shipped/rainnet": ["model.network.width=2", "loss.border=0"],
    "shipped/evolving": [],
    **{
        f"{name}_small": ["data.steps=2"] for name in ("convlstm", "predrnn", "simvp", "smaat_unet")
    },
}


@pytest.mark.parametrize(
    "settings",
    [[name, *own] for name, own in SMALL.items()]
    + [["rainnet_small", f"loss={name}"] for name in ("balanced", "threshold", "spectral", "crps")],
    ids=" ".join,
)
def test_a_loss_and_its_gradient_fetch_no_value(settings, monkeypatch):
    """The meta device has no values, so any look at one raises."""
    monkeypatch.setattr(torch, "autocast", lambda *_, **__: nullcontext())  # which meta lacks
    model = raincast.create(settings[0], overrides=settings[1:]).to("meta")
    shapes = {"past": (model.history, 64, 64), "future": (12, 64, 64), "step_min": ()}
    shapes |= {"lead_min": (12,), "cell_km": (2,)}
    loss = model.batch_loss(
        {name: torch.ones(2, *own, device="meta") for name, own in shapes.items()}
    )
    Divergence().note(loss, 0, scaled=False)
    loss.backward()
    assert any(weights.grad is not None for weights in model.parameters())


class Fetches(TorchDispatchMode, lightning.Callback):
    """Counts by step how often raincast's own code takes a value out of a tensor."""

    def __init__(self):
        super().__init__()
        self.counts, self.step = Counter(), None

    def on_train_batch_start(self, trainer, *_):
        self.step = trainer.global_step + 1

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function is torch.ops.aten._local_scalar_dense.default:
            frame = sys._getframe(1)
            while frame.f_globals["__name__"].startswith(("torch._", "torch.utils")):
                frame = frame.f_back
            self.counts[self.step] += frame.f_globals["__name__"].startswith("raincast.")
        return function(*arguments, **(options or {}))


def test_training_waits_for_the_device_only_when_it_logs(small_store, tmp_path):
    data = RadarDataModule(small_store, steps=1, split={"validation": None}, augment={"crop": 32})
    with Fetches() as fetches:
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = lightning.Trainer(max_steps=8, log_every_n_steps=4, callbacks=[fetches], **quiet)
        trainer.fit(untrained("model.network.width=2"), datamodule=data)
    assert +fetches.counts == {4: 1, 8: 1}


def test_steps_that_the_scaler_skips_stop_nothing_until_it_cannot_recover():
    trainer, divergence = lightning.Trainer(logger=False), Divergence()
    for step, loss in enumerate([np.inf] * 5 + [1] + [np.nan] * 19):
        divergence.note(torch.tensor(loss), step, scaled=True)
    divergence.check(trainer)
    divergence.note(torch.tensor(np.nan), 25, scaled=True)
    with pytest.raises(raincast.RaincastError, match="not finite at step 25"):
        divergence.check(trainer)


@pytest.mark.parametrize("name", [*SMALL, "tracks/attention"])
def test_every_model_trains_and_validates_in_bf16(command, small_data, name):
    quick = ("trainer.max_steps=2", "data.augment.crop=32", "data.batch_size=2", "calibrate=false")
    settings = (f"model={name}", *SMALL.get(name, ()), "trainer.precision=bf16-mixed")
    command("train", *small_data, *quick, *settings, "monitor.name=val/loss", "run_dir=a")
    stored = torch.load("a/checkpoints/best.ckpt")
    assert all(weights.isfinite().all() for weights in stored["state_dict"].values())
    assert np.isfinite(stored["callbacks"]["Saving"]["best"])


@pytest.mark.parametrize("name", ["pretrained", "rainnet_pretrained"])
def test_bf16_keeps_the_place_and_the_amount_of_real_rain(sample, name):
    """Rounding moves single cells across a threshold, so this compares tens of thousands."""
    frames = raincast.read(sample).sel(time=slice("2018-05-16T21:45", "2018-05-16T22:00")).values
    model = raincast.load(name, device="cpu")
    exact = np.nan_to_num(model.nowcast(frames, 4))
    with torch.autocast("cpu", torch.bfloat16):
        rounded = np.nan_to_num(model.nowcast(frames, 4))
    assert np.count_nonzero(exact >= 1) > 10_000
    assert not np.array_equal(rounded, exact)
    assert rounded.sum() == pytest.approx(exact.sum(), rel=0.02)
    # Rounding must matter far less than an error of one cell in position.
    assert abs(rounded - exact).mean() < 0.25 * abs(np.roll(exact, 1, axis=2) - exact).mean()


def test_ensembles_are_scored_alike_in_bf16(small_store, tmp_path):
    def errors(precision):
        settings = [f"trainer.precision={precision}", "data.steps=3", "report=false", "logger=csv"]
        scores = raincast.evaluate(
            "pretrained", baselines=["dense_neighbourhood"], data=small_store, metrics="ensemble",
            overrides=[*settings, "every=3", "members=3"], run_dir=tmp_path / precision,
        ).scores  # fmt: skip
        return scores.query("metric == 'crps'").groupby("model")["value"].mean()

    np.testing.assert_allclose(errors("bf16-mixed"), errors("32-true"), rtol=0.05)


def test_a_network_goes_to_the_device_that_is_named():
    assert raincast.load("pretrained", device="meta").device.type == "meta"
    with pytest.raises(raincast.RaincastError, match="device=cuda:99 cannot be used"):
        raincast.load("pretrained", device="cuda:99")


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["32-true", "null"], ids=["full", "mixed by default"])
def test_each_kind_of_model_does_everything_on_a_gpu(precision, small_store, tmp_path):
    if not (torch.cuda.is_available() or os.environ.get("RAINCAST_PRETEND_CUDA")):
        pytest.skip("there is no GPU, and RAINCAST_PRETEND_CUDA names no stand-in for one")
    output = finish(start("tests/models/on_a_gpu.py", precision, small_store, cwd=tmp_path))
    found = json.loads(next(x for x in output.splitlines() if x.startswith('{"')))
    muon, adam = found.pop("operations", (0, 0))  # which only the stand-in counts
    assert muon <= 380
    assert adam <= 123
    for kind, result in found.items():
        assert (result["device"], result["is_mixed"]) == ("cuda", precision == "null"), kind
        assert 0 <= result["csi"] <= 1, kind
        assert result["from_cpu"] < 0.02, kind


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shipped/rainnet", "shipped/trajgru", "shipped/evolving_4"])
def test_a_shipped_networks_whole_step_compiles_to_one_graph(name):
    model = raincast.create(name, overrides=["data.steps=2"]).train()
    shapes = {"past": (model.history, 64, 64), "future": (2, 64, 64), "step_min": ()}
    shapes |= {"lead_min": (2,), "cell_km": (2,)}
    batch = {key: 1 + torch.rand(2, *shape) for key, shape in shapes.items()}
    whole = torch.compile(type(model).batch_loss, fullgraph=True, backend="eager")
    torch.testing.assert_close(whole(model, batch), model.batch_loss(batch))
