"""Sizes past their limit, and machines that cannot do what is asked."""

import pytest
import torch

import raincast
from raincast.models import devices
from raincast.radar import grid
from tests import made_up

RAIN = made_up.showers(4, (12, 16))


@pytest.mark.parametrize(
    "words",
    [
        "predict source=nowhere steps=100000",
        "predict source=nowhere members=100000",
        "evaluate data.steps=100000",
        "train model.network.width=100000",
        "ingest source=nowhere store=a workers=100000",
    ],
)
def test_a_size_past_its_limit_is_refused_before_any_work(command, words):
    with pytest.raises(SystemExit, match=f"{words.split()[-1]} is past the limit of"):
        command(*words.split())


def test_python_has_the_same_limits():
    with pytest.raises(raincast.RaincastError, match="2,000"):
        raincast.load("persistence").nowcast(RAIN, steps=10_000_000)


def test_the_limit_that_rejects_the_only_file_is_named_in_the_error(command, monkeypatch):
    monkeypatch.setattr(grid, "MAX_CELLS", 100)
    with pytest.raises(SystemExit, match="limit"):
        command("predict", f"source={made_up.write_cf('a.nc', RAIN)}", "model=persistence")


def test_a_gpu_with_too_old_a_driver_is_explained(monkeypatch, tmp_path):
    (tmp_path / "version").write_text("NVRM version: NVIDIA UNIX x86_64 Kernel Module  535.104.05")
    monkeypatch.setattr(devices, "DRIVER", tmp_path / "version")
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    assert "driver 535.104.05" in devices.gpu_problem()


@pytest.mark.parametrize(("capability", "usable"), [((7, 0), False), ((8, 9), True)])
def test_a_gpu_without_kernels_in_this_torch_is_explained(monkeypatch, capability, usable):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_80", "sm_86", "sm_90"])
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: capability)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda: "card")
    assert (devices.best_device() == "cuda") == usable
    assert usable or "no kernels for the card" in devices.gpu_problem()
