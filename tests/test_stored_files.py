"""Every release must open tests/fixtures. Never remake those files; add a folder per version.

The store in format-1 holds RAIN. Each checkpoint was trained on it for 100 steps, and the nowcast
of the same name is what that checkpoint then made from the store's last frames. Those of later
formats are calibrated, and keep their nowcast of RAIN as an array.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import raincast
from raincast.archive.store import FrameStore
from raincast.external.forecasts import StoredForecasts
from tests import made_up

FIXTURES = Path(__file__).parent / "fixtures" / "format-1"
RAIN = made_up.showers(12, (40, 48), (1, 0))
RAIN[:, :2, :3] = np.nan
DATA = ("data=radar", f"data.path={FIXTURES / 'store'}", "data.steps=2", "logger=csv")


def test_the_store_opens_whole_and_can_grow(command):
    field = xr.open_dataset(FIXTURES / "store")["precipitation_rate"]
    np.testing.assert_array_equal(field, RAIN)
    np.testing.assert_array_equal(field["time"], made_up.times(12))
    shutil.copytree(FIXTURES / "store", "store")
    made_up.write_cf("more.nc", RAIN[:2], made_up.times(2, first=12))
    command("ingest", "source=more.nc", "store=store")
    np.testing.assert_array_equal(raincast.read("store"), [*RAIN, *RAIN[:2]])


@pytest.mark.parametrize("name", ["rainnet", "trajgru", "advected"])
def test_a_checkpoint_still_makes_its_nowcast(name):
    store = FrameStore(FIXTURES / "store")
    stored = StoredForecasts(FIXTURES / f"{name}.nc", store.grid, 300, 2).read(store.times[-1])
    assert np.nanstd(stored) > 0.1
    rate = raincast.load(FIXTURES / f"{name}.ckpt").nowcast(RAIN, 2)
    # On another CPU, a value on the edge of a histogram bin may fall on its other side.
    assert np.isclose(rate, stored, rtol=1e-3, atol=1e-3, equal_nan=True).mean() > 0.99


@pytest.mark.parametrize(
    "name",
    [
        "format-2/corrected",
        "format-2/readout",
        "format-2/evolving",
        "format-3/rainnet",
        "format-4/evolving",
        "format-5/windowed",
    ],
)
def test_a_calibrated_checkpoint_still_makes_its_nowcast(name):
    path = FIXTURES.parent / name
    stored, rate = np.load(f"{path}.npy"), raincast.load(f"{path}.ckpt").nowcast(RAIN, 2)
    assert np.isclose(rate, stored, rtol=1e-3, atol=1e-3, equal_nan=True).mean() > 0.99
    plain = raincast.load(f"{path}.ckpt", calibrated=False).nowcast(RAIN, 2)
    assert np.isclose(plain, stored, rtol=1e-3, atol=1e-3, equal_nan=True).mean() < 0.99


def test_a_checkpoint_still_resumes(command):
    split = ("data.split.train=all", "data.split.validation=null", "data.split.test=null")
    run = ("model.network.width=1", "trainer.max_steps=101", "run_dir=a")
    command("train", *DATA, *split, *run, f"resume={FIXTURES / 'rainnet.ckpt'}")
    assert torch.load("a/checkpoints/last.ckpt")["optimizer_states"][0]["state"][0]["step"] == 101


def test_the_tracks_are_still_scored(command):
    command("tracks", *DATA, f"tracks={FIXTURES / 'tracks.csv'}", "lead_min=10", "run_dir=a")
    errors = pd.read_csv("a/scores.csv").query("metric == 'location_p50' and group == 'all'")
    assert errors.query("model == 'Persist'")["value"].tolist() == pytest.approx([1, 2], 0.1)
