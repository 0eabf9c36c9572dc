"""Which cases and cells an evaluation scores, and what it says about them."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import raincast
from tests import made_up

RAIN = made_up.showers(40, (32, 32), (1, 0))
QUICK = ("logger=csv", "trainer.enable_progress_bar=false", "report=false", "data.steps=2")
TRAINING = (*QUICK[:2], "model.network.width=1", "trainer.max_steps=1", "data.steps=1")


@pytest.fixture
def evaluate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made_up.write_cf("rain.nc", RAIN)

    def run(model="persistence", *overrides, data="rain.nc", metrics="benchmark", **options):
        overrides = [*QUICK, "data.split.test=all", *overrides]
        return raincast.evaluate(model, data=data, metrics=metrics, overrides=overrides, **options)

    return run


def perfect(members=0):
    """The true future of the frames 10 to 15, as a stored forecast."""
    future = np.stack([RAIN[n + 1 : n + 3] for n in range(10, 16)])
    field = made_up.cf_dataset(RAIN)["rain"]
    axes = {
        "forecast_reference_time": made_up.times(6, first=10),
        "lead_time": pd.to_timedelta([5, 10], "min"),
        "y": field.y,
        "x": field.x,
    }
    forecast = xr.DataArray(future, axes, list(axes), attrs=field.attrs)
    return forecast.expand_dims(member=range(members), axis=2).copy() if members else forecast


def test_a_baseline_changes_neither_the_cases_nor_the_score(evaluate):
    alone, beside = evaluate(), evaluate(baselines=["pretrained", "dense"])
    assert alone.cases == beside.cases == 40 - 3 - 2
    assert alone.score == beside.score


def test_a_baselines_own_thresholds_leave_the_monitored_score_alone(evaluate):
    odd = raincast.create(loss="threshold", overrides=[TRAINING[2], "loss.thresholds=[0.3,2]"])
    assert evaluate(baselines=[odd]).score == evaluate().score


def test_the_datas_history_is_obeyed_and_a_longer_model_is_told_so(evaluate):
    assert evaluate("persistence", "+data.history=9").cases == 40 - 8 - 2
    with pytest.raises(raincast.RaincastError, match=r"5 of the 35 cases.*data\.history=9"):
        evaluate("sparse", "model.history=9")
    with pytest.raises(raincast.RaincastError, match=r"needs 4 past frames, but data\.history=2"):
        evaluate("pretrained", "+data.history=2")


def test_cases_that_a_model_has_learned_from_are_named(evaluate, caplog):
    first = raincast.train(data="rain.nc", overrides=TRAINING)
    later = made_up.write_cf("later.nc", RAIN, made_up.times(40, first=999))
    tuned = raincast.train(data=later, init_from=first.best, overrides=TRAINING)
    caplog.clear()
    evaluate(first.best, data=later)
    assert "period of" not in caplog.text
    page = evaluate(tuned.weights, "report=true").report.read_text()
    # 28 frames train and 6 validate, and a case counts if either of its two targets does.
    for count, split in ((24, "training"), (7, "validation")):
        for text in (page, caplog.text):
            assert re.search(rf"{count} of the 35 cases[^.]*{split} period", text)


def test_another_radar_at_the_same_time_is_no_leak(evaluate, caplog):
    run = raincast.train(data="rain.nc", overrides=TRAINING)
    elsewhere = made_up.cf_dataset(RAIN).assign_attrs(projection="+proj=laea +lat_0=-30 +lon_0=150")
    elsewhere.to_netcdf("elsewhere.nc")
    evaluate(run.best, data="elsewhere.nc")
    assert "period of" not in caplog.text


def test_the_shipped_model_knows_its_training_days(sample, tmp_path):
    day = "data.split.test=['2018-05-13T18:00','2018-05-13T18:30']"
    with pytest.raises(raincast.RaincastError, match="training period of pretrained"):
        raincast.evaluate(metrics="benchmark", overrides=[*QUICK, day], run_dir=tmp_path)


def test_what_a_stored_forecast_lacks_is_left_out_for_all_and_counted(evaluate, caplog):
    theirs = perfect()
    theirs[:2] = np.nan
    theirs[..., 8:] = np.nan
    result = evaluate(forecasts={"theirs": theirs})
    truth = np.stack([RAIN[n + 1 : n + 3] - RAIN[n] for n in range(12, 16)])[..., :8]
    assert result.summary["MAE"].tolist() == pytest.approx([np.abs(truth).mean(), 0])
    assert result.cases == 4
    assert "no data at all in 4 pairs" in caplog.text
    assert "no data in 50% of the observed cells" in caplog.text


def test_a_missing_member_is_not_a_dry_one(evaluate, caplog):
    theirs = perfect(members=3)
    theirs[0, :, 1] = np.nan
    scores = evaluate(forecasts={"theirs": theirs}, metrics="ensemble").scores
    errors = scores.query("model == 'theirs' and metric in ['mae', 'crps']")["value"]
    np.testing.assert_allclose(errors, 0, atol=1e-6)
    assert "theirs lacks 1 members" in caplog.text


def test_totals_since_the_issue_time_are_scored_by_their_own_bounds(evaluate):
    totals = (perfect()[0] / 12).cumsum("lead_time").assign_attrs(units="mm").to_dataset(name="tp")
    ends = totals["lead_time"].values
    totals["bounds"] = ("lead_time", "ends"), np.stack([0 * ends, ends], axis=1)
    totals["lead_time"].attrs["bounds"] = "bounds"
    assert evaluate(forecasts={"theirs": totals}).summary["MAE"]["theirs"] < 1e-4


def test_cases_that_the_radar_did_not_see_are_left_out_and_counted(evaluate, caplog):
    blind = RAIN.copy()
    blind[20:25] = np.nan
    result = evaluate(data=made_up.write_cf("blind.nc", blind))
    assert result.cases == 35 - 6  # five with no latest frame, and one with no target
    assert "6 cases are left out" in caplog.text


def test_the_report_states_the_scored_grid_and_who_is_calibrated(evaluate):
    plain = raincast.load("pretrained", calibrated=False)
    options = ("data.domain=16", "report=true", "every=20")
    result = evaluate("pretrained", *options, baselines=[plain, "dense"])
    assert "on 16 x 16 cells" in result.report.read_text()
    assert next(iter(result.tables.values()))["calibrated"].tolist() == ["yes", "no", "n/a"]


def test_a_finished_evaluation_is_given_back_unless_its_weights_have_changed(evaluate, caplog):
    run = raincast.train(data="rain.nc", overrides=TRAINING)
    first, again = (evaluate(run.weights, run_dir="a") for _ in range(2))
    assert "has finished" in caplog.text
    for name in ("scores", "summary"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(first, name))
    checkpoint = torch.load(run.weights)
    for weights in checkpoint["state_dict"].values():
        weights += 0.1
    torch.save(checkpoint, run.weights)
    assert not evaluate(run.weights, run_dir="a").summary.equals(first.summary)
    with pytest.raises(raincast.RaincastError, match="every was 1, and is now 2"):
        evaluate(run.weights, "every=2", run_dir="a")


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("+layers.nwp.path=rain.nc", "layers.nwp would have no effect"),
        ("checkpoint=any.ckpt", "model has no effect"),
    ],
)
def test_a_setting_with_no_effect_is_refused(evaluate, setting, message):
    with pytest.raises(raincast.RaincastError, match=message):
        raincast.predict("rain.nc", "dense", overrides=[setting])
