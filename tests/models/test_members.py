import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from pysteps.io import import_netcdf_pysteps
from scipy import ndimage

import raincast
from raincast import metrics
from raincast.nowcasting import tiles
from tests import made_up

MODEL = raincast.load("pretrained")
RAIN = made_up.showers(10, (48, 56), (1, 0))


def test_a_seed_gives_its_members_again_and_leaves_the_callers_numbers_alone():
    frames = np.where(np.arange(56) < 4, np.nan, RAIN[:4]).astype(np.float32)
    state = torch.get_rng_state()
    first, again, other = (MODEL.ensemble(frames, 3, members=5, seed=seed) for seed in (1, 1, 2))
    assert torch.equal(torch.get_rng_state(), state)
    np.testing.assert_array_equal(first, again)
    assert first.shape == (5, 3, 48, 56)
    assert (np.isnan(first) == np.isnan(frames[-1])).all()
    assert len({member.tobytes() for member in (*first, *other)}) == 10
    assert not MODEL.ensemble(RAIN[:4] * 0, 2, members=2).any()


def test_the_members_fractions_are_the_models_probabilities():
    members, chance = MODEL.ensemble(RAIN[:4], 6, members=200), MODEL.exceedance(RAIN[:4], 6)
    for rate in (1, 5):
        fraction = (members[:, -1] >= rate).mean(axis=0)
        assert np.abs(fraction - chance[-1, MODEL.thresholds.index(rate)]).mean() < 0.025


def test_on_real_rain_the_members_are_rough_and_beat_the_one_field(sample):
    frames = raincast.read(sample).sel(time=slice("2018-05-16T15:45", "2018-05-16T17:00"))
    members, field = MODEL.ensemble(frames[:4], members=10), MODEL.nowcast(frames[:4])

    def score(metric, forecast):
        metric.update(forecast, frames[4:])
        return metric.compute()

    assert score(metrics.CRPS(), members).mean() < 0.9 * score(metrics.MAE(), field).mean()
    assert 0.6 < score(metrics.Roughness(), members)[-1] < 1.5


@pytest.mark.parametrize("blur", [0, 1.5])
def test_members_are_as_rough_as_the_radar_whether_it_is_smooth_or_not(sample, blur):
    frames = raincast.read(sample).sel(time=slice("2018-05-16T15:45", "2018-05-16T16:30"))
    frames = ndimage.gaussian_filter(frames.fillna(0).values, (0, blur, blur))
    roughness = metrics.Roughness(6)
    roughness.update(MODEL.ensemble(frames[:4], 6)[None], frames[None, 4:])
    assert 0.7 < roughness.compute()[-1] < 1.35


def test_members_in_tiles_are_those_of_the_whole_grid(monkeypatch):
    frames = np.tile(made_up.showers(4, (64, 96)), (1, 3, 4))
    whole = MODEL.ensemble(frames, 2, members=3)
    monkeypatch.setattr(tiles, "LARGEST_WHOLE", 1)
    monkeypatch.setattr(tiles, "SIDE", 128)
    tiled = MODEL.ensemble(frames, 2, members=3)
    between_members = np.abs(whole[0] - whole[1]).mean()
    assert 0 < np.abs(tiled - whole).mean() < 0.1 * between_members
    assert np.abs(tiled - whole)[..., 126:130].mean() < 0.1 * between_members


def test_stratified_members_have_a_lower_crps_than_independent_ones(sample):
    frames = raincast.read(sample).sel(time=slice("2018-05-16T15:45", "2018-05-16T16:15")).values

    def crps(members):
        score = metrics.CRPS(3)
        score.update(members[None], frames[None, 4:])
        return score.compute().mean()

    independent = np.concatenate([MODEL.ensemble(frames[:4], 3, 1, seed) for seed in range(10)])
    assert crps(MODEL.ensemble(frames[:4], 3, 10)) < 0.96 * crps(independent)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["steps", "linda"])
def test_pysteps_members_differ_and_follow_the_rain(name, capsys):
    rain = made_up.showers(8, (64, 72), (2, 0))
    noisy = rain * np.random.default_rng(0).lognormal(0, 0.2, rain.shape).astype(np.float32)
    members = raincast.load(name).ensemble(noisy[:4], 4, members=2)
    assert not np.array_equal(*members)
    mean, then, now = (x[12:-12, 12:-12].ravel() for x in (members[:, -1].mean(0), *rain[[3, 7]]))
    assert np.corrcoef(mean, now)[0, 1] > np.corrcoef(mean, then)[0, 1] + 0.2
    assert capsys.readouterr().out == ""


def test_a_model_without_members_says_which_have_them():
    with pytest.raises(raincast.RaincastError, match=r"dense gives no members\. `pretrained`"):
        raincast.load("dense").ensemble(RAIN)


def test_the_crps_trains_a_network_that_gives_members(command, small_training):
    command("train", *small_training, "loss=crps", "run_dir=a")
    model = raincast.load("a/checkpoints/best.ckpt")
    members = model.ensemble(RAIN, 2, members=2)
    assert np.isfinite(members).all()
    assert not np.array_equal(*members)
    np.testing.assert_array_equal(model.nowcast(RAIN, 2), model.nowcast(RAIN, 2))


def test_stored_members_are_read_by_others_and_scored(command, small_store, small_data):
    issue = ("time=2020-06-01T16:20", "steps=3", "members=4", "output=out/a.nc")
    command("predict", f"source={small_store}", *issue)
    frames = raincast.read(small_store)
    expected = MODEL.ensemble(frames[:53], 3, members=4)
    np.testing.assert_allclose(xr.load_dataset("out/a.nc")["precip_intensity"], expected, atol=6e-3)
    members, facts = import_netcdf_pysteps("out/a.nc", onerror="raise")
    np.testing.assert_allclose(members, expected, atol=6e-3)
    assert (facts["unit"], facts["leadtimes"].tolist()) == ("mm/h", [5, 10, 15])
    scoring = ("model=dense", "+forecasts.stored=out", "metrics=ensemble", "run_dir=a")
    command("evaluate", *small_data, *scoring)
    crps = metrics.CRPS(3)
    crps.update(expected, frames[53:56])
    stored = pd.read_csv("a/scores.csv").query("model == 'stored'")
    np.testing.assert_allclose(stored.query("metric == 'crps'")["value"], crps.compute(), atol=1e-3)
    assert stored.query("metric == 'rank'")["group"].nunique() == 5
