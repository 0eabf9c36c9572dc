import os
from importlib.metadata import requires
from pathlib import Path
from unittest.mock import create_autospec

import numpy as np
import onnxruntime
import pytest
import torch
import wandb
from packaging.requirements import Requirement

import raincast
from raincast.checkpoints.export import export_onnx
from raincast.checkpoints.files import write_checkpoint
from tests import made_up
from tests.configs import untrained
from tests.models.test_learning import OWN_NETWORK

RAIN = made_up.showers(5, (45, 67))


def saved(model, path, **changes):
    header = model.description()
    header["model"] |= changes
    write_checkpoint({"raincast": header, "state_dict": model.state_dict()}, path)
    return path


@pytest.mark.parametrize("overrides", ["loss=threshold", "strategy=guided", "model=trajgru_small"])
def test_a_checkpoint_alone_rebuilds_its_model(tmp_path, overrides):
    model = untrained(overrides)
    loaded = raincast.load(saved(model, tmp_path / "a.ckpt"))
    np.testing.assert_array_equal(loaded.nowcast(RAIN, 3), model.nowcast(RAIN, 3))
    assert (loaded.step_min, loaded.cell_km, loaded.thresholds) == (5, 1, model.thresholds)


def test_a_class_from_outside_needs_consent(tmp_path):
    path = saved(untrained(*OWN_NETWORK), tmp_path / "a.ckpt")
    with pytest.raises(raincast.RaincastError, match=r"Increment.*trust=true"):
        raincast.load(path)
    assert raincast.load(path, trust=True).network.step == 1


@pytest.mark.parametrize(
    "target",
    [
        "os.mkdir",
        "raincast.checkpoints.loading.os.mkdir",
        "raincast.checkpoints.files.write_atomically",
    ],
)
def test_a_stored_target_cannot_run_code(tmp_path, target):
    call = {"_target_": target, "path": str(tmp_path / "ran"), "content": ""}
    transform = {"_target_": "raincast.models.transforms.LogDepth", "offset": [call]}
    with pytest.raises(raincast.RaincastError, match="could run any code"):
        raincast.load(saved(untrained(), tmp_path / "a.ckpt", transform=transform))
    assert not (tmp_path / "ran").exists()


def test_a_pickled_object_cannot_run_code(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"raincast": MakesFolder()}, tmp_path / "a.ckpt")
    with pytest.raises(raincast.RaincastError, match="could run code"):
        raincast.load(tmp_path / "a.ckpt", trust=True)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "Cannot open"),
        (lambda path: path.write_bytes(saved(untrained(), path).read_bytes()[:999]), "truncated"),
        (lambda path: torch.save({"state_dict": {}}, path), "not written by raincast"),
        (lambda path: torch.save({"raincast": {"format_version": 99}}, path), "Upgrade"),
        (lambda path: saved(untrained(), path, history=3), "do not fit"),
    ],
)
def test_a_bad_checkpoint_is_named(tmp_path, write, message):
    write(tmp_path / "a.ckpt")
    with pytest.raises(raincast.RaincastError, match=message):
        raincast.load(tmp_path / "a.ckpt")


def test_an_artifact_is_fetched_through_the_clients_calls(monkeypatch):
    model, artifact = untrained(), create_autospec(wandb.Artifact, instance=True, digest="abc")
    artifact.download.side_effect = lambda root: saved(model, Path(root) / "best.ckpt").parent
    api = create_autospec(wandb.Api, instance=True)
    api.artifact.return_value = artifact
    monkeypatch.setattr(wandb, "Api", lambda: api)
    loaded = raincast.load("wandb://lab/raincast/model-1:best")
    api.artifact.assert_called_once_with("lab/raincast/model-1:best")
    np.testing.assert_array_equal(loaded.nowcast(RAIN, 1), model.nowcast(RAIN, 1))
    api.artifact.side_effect = wandb.errors.CommError("not found")
    with pytest.raises(raincast.RaincastError, match="Cannot get wandb://"):
        raincast.load("wandb://lab/raincast/other:best")


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [
        "loss=mae",
        "loss=threshold",
        "model=trajgru_small model.leads=2",
        "pretrained",
        "+model.max_speed=1",
    ],
)
def test_onnx_gives_pytorchs_result_at_any_size(tmp_path, kind):
    torch.manual_seed(0)
    model = raincast.load(kind) if kind == "pretrained" else untrained(*kind.split())
    export_onnx(model, tmp_path / "model.onnx", steps=2)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    for shape in ((45, 67), (96, 32), (5, 9)):
        past = np.stack([made_up.showers(model.history, shape, seed=seed) for seed in (0, 1)])
        past[:, :, 0, :3] = np.nan
        with torch.no_grad():
            expected = model.eval()(torch.from_numpy(past), 2, True)
        rate, *probability = session.run(None, {"past": past})
        # A value on the edge of a cut-off or a histogram bin may fall on either side of it.
        assert np.isclose(rate, expected.rate, rtol=1e-3, atol=1e-3, equal_nan=True).mean() > 0.99
        for chance in probability:
            np.testing.assert_allclose(chance, expected.probability, atol=1e-3)
        assert len(probability) == bool(model.thresholds)


def test_no_torch_is_allowed_whose_safe_loading_can_run_code():
    (torch_needed,) = (r for r in map(Requirement, requires("raincast")) if r.name == "torch")
    assert "2.9.1" not in torch_needed.specifier  # CVE-2026-24747
