from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr

import raincast
from raincast.checkpoints.loading import model_names
from raincast.models.pysteps import PystepsEnsemble
from tests import made_up
from tests.configs import needing_training, untrained

LEARNED = needing_training()
# These are their small versions, but wider.
WIDE = {"convlstm", "predrnn", "simvp", "smaat_unet", "trajgru_plain"}
RAIN = made_up.showers(5, (45, 67))


def changed(where, value, base=RAIN):
    frames = base.copy()
    frames[where] = value
    return frames


AWKWARD = {
    "rain": RAIN,
    "dry": RAIN * 0,
    "a few wet cells": changed(np.s_[:, 20, 30:32], 8, RAIN * 0),
    "newly wet": changed(np.s_[:-1], 0),
    "just dried": changed(np.s_[-1], 0),
    "missing cells": changed(np.s_[:, :12], np.nan),
    "a missing past frame": changed(np.s_[-2], np.nan),
    "all missing": RAIN * np.nan,
    "uniform": RAIN * 0 + 400,
    "one cell": RAIN[:, :1, :1] + 1,
    "tiny": RAIN[:, :3, :5] + 1,
    "a strip": np.tile(RAIN[:, 20:22], 9),
}


@cache
def model_of(name):
    torch.manual_seed(0)
    if name == "steps":
        return PystepsEnsemble(members=2)
    return untrained(f"model={name}") if name in LEARNED else raincast.load(name)


@pytest.mark.parametrize(
    "name", sorted(set(model_names()) - WIDE - {"rainnet", "trajgru", "linda", "own"})
)
@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
def test_every_model_copes_with_awkward_input_quietly(name, capsys):
    for kind, frames in AWKWARD.items():
        before = frames.copy()
        forecast = model_of(name).nowcast(frames, steps=2)
        covered = np.isfinite(frames[-1])
        assert (forecast.shape, forecast.dtype) == ((2, *frames.shape[1:]), "f4"), kind
        assert (np.isfinite(forecast) == covered).all(), kind
        assert (forecast[:, covered] >= 0).all(), kind
        np.testing.assert_array_equal(frames, before)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("name", ["rainnet", "trajgru"])
def test_the_paper_size_networks_take_any_grid(name):
    forecast = model_of(name).nowcast(AWKWARD["missing cells"][:, :33, :31], steps=2)
    assert (forecast[:, 12:] >= 0).sum() == 2 * 21 * 31


@pytest.mark.parametrize("name", ["dense", "sparse", "sprog", "pretrained", "rainnet_pretrained"])
def test_dry_stays_dry(name):
    assert not model_of(name).nowcast(AWKWARD["dry"]).any()


def test_a_labelled_field_comes_back_with_valid_times_and_its_grid(small_store):
    field = raincast.read(small_store)[:6]
    forecast = model_of("dense").nowcast(field, steps=3)
    np.testing.assert_array_equal(forecast.time, made_up.times(3, first=6))
    np.testing.assert_array_equal(forecast, model_of("dense").nowcast(field.values, steps=3))
    assert forecast.x.equals(field.x.assign_coords(forecast.x.coords))
    assert forecast.crs.crs_wkt == field.crs.crs_wkt
    assert model_of("dense").nowcast(xr.DataArray(RAIN), steps=1).shape == (1, 45, 67)


def test_masked_and_negative_values_are_no_data():
    frames = np.ma.masked_greater(np.array([[[1, -999, 5000]]]), 1000)
    np.testing.assert_array_equal(
        model_of("persistence").nowcast(frames, 1), [[[1, np.nan, np.nan]]]
    )


def test_probabilities_never_rise_with_the_threshold():
    for model in (
        untrained("loss=threshold"),
        model_of("pretrained"),
        model_of("dense_neighbourhood"),
    ):
        chance = model.exceedance(RAIN, steps=3)
        assert chance.shape == (3, len(model.thresholds), 45, 67)
        assert (np.diff(chance, axis=1) <= 1e-6).all()
        assert 0 <= chance.min() < chance.max() <= 1


@pytest.mark.parametrize("name", ["pretrained", "pretrained_sharp", "dense_neighbourhood"])
def test_the_probability_of_any_rate_lies_between_those_of_its_neighbours(name):
    model = model_of(name)
    usual = model.exceedance(xr.DataArray(RAIN), 2)
    chance = model.exceedance(xr.DataArray(RAIN), 2, thresholds=[3, 1])
    assert chance["threshold"].values.tolist() == [3, 1]
    np.testing.assert_allclose(chance.sel(threshold=1), usual.sel(threshold=1), atol=1e-6)
    means = [x.sel(threshold=rate).mean() for x, rate in ((usual, 1), (chance, 3), (usual, 5))]
    assert means[0] > means[1] > means[2]


def test_a_network_with_fixed_thresholds_gives_some_of_those_and_refuses_others():
    model = untrained("loss=threshold", "loss.thresholds=[1,5,10]")
    chosen = model.exceedance(RAIN, 2, thresholds=[10, 1])
    np.testing.assert_array_equal(chosen, model.exceedance(RAIN, 2)[:, [2, 0]])
    with pytest.raises(raincast.RaincastError, match="only 1, 5, 10 mm/h, but that of 30"):
        model.exceedance(RAIN, 2, thresholds=[1, 30])


def test_predict_writes_the_thresholds_that_were_asked_for_and_maps_its_own(command, small_store):
    asked = ("thresholds=[50,30]", "page=true", "heavy_rate=12")
    command("predict", f"source={small_store}", "steps=2", *asked)
    written = xr.load_dataset("nowcast.nc")["exceedance_probability"]
    expected = model_of("pretrained").exceedance(raincast.read(small_store), 2, thresholds=[30, 50])
    assert written["threshold"].values.tolist() == [30, 50]
    np.testing.assert_allclose(written, expected, atol=6e-4)
    assert "highest chance of 12 mm/h" in Path("nowcast.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "trained"), [("pretrained", 24), ("pretrained_sharp", 24), ("rainnet_pretrained", 12)]
)
def test_lead_times_past_the_training_get_a_warning(name, trained, small_store):
    frames = raincast.read(small_store)[:4, :16, :16]
    assert "warning" not in model_of(name).nowcast(frames, trained).attrs
    assert f"up to {5 * trained} min" in model_of(name).nowcast(frames, trained + 2).warning
    assert "warning" not in model_of("dense").nowcast(frames, trained + 2).attrs


def test_commands_warn_of_lead_times_past_the_training(command, small_store, small_data):
    written = raincast.predict(small_store, "rainnet_pretrained", steps=14)
    assert "trained for lead times up to 60 min" in written.attrs["warning"]
    scoring = ("data.steps=14", "data.split.test=all", "every=100", "metrics=benchmark")
    command("evaluate", *small_data, "model=rainnet_pretrained", *scoring, "run_dir=a")
    assert "trained for lead times up to 60 min" in Path("a/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: raincast.load("densse"), "The models are: .*dense"),
        (lambda _: raincast.load("rainnet"), "no weights yet"),
        (lambda f: model_of("sparse").nowcast(f[:3]), "needs 4 past frames and got 3"),
        (lambda f: model_of("dense").nowcast(f[0]), r"\(time, y, x\)"),
        (lambda f: model_of("dense").nowcast(f, steps=0), "steps must be"),
        (lambda f: model_of("dense").nowcast(f[[0, 1, 3]]), "jump from 2020-06-01 12:05"),
        (lambda f: model_of("dense").exceedance(f), "no probabilities"),
        (lambda f: model_of("rainnet_pretrained").nowcast(f[:, ::2, ::2]), "cell size of 1 km"),
        (lambda f: model_of("rainnet_pretrained").nowcast(f[::3]), "time step of 5 min"),
        (lambda f: model_of("pretrained").nowcast(f[::4]), "time step of 2 to 15 min"),
        (lambda f: model_of("pretrained").nowcast(f[:, ::3, ::3]), r"cell size of 0\.25 to 2\.5"),
        (lambda f: model_of("dense").nowcast(f.assign_attrs(units="K")), "have the units 'K'"),
        (lambda f: untrained("loss=threshold").nowcast(f, 4), "predicts 3 steps directly"),
    ],
)
def test_misuse_gets_one_clear_message(small_store, call, message):
    with pytest.raises(raincast.RaincastError, match=message):
        call(raincast.read(small_store))
