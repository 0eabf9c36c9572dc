"""Weather models' rain, and its blend with a nowcast."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import raincast
from raincast.nowcasting.layers import Layers
from raincast.radar.grid import Grid
from raincast.radar.labelled import Labelled
from raincast.radar.regridding import regridded
from tests import made_up

RAIN = made_up.showers(7, (32, 40), (1, 0))  # from 12:00 to 12:30
HOURLY = made_up.showers(6, (32, 40), (5, 3), seed=1) / 4
HOUR = np.timedelta64(1, "h")
NOON = made_up.times(1).values.astype("datetime64[s]")[0]
# What the 36 time steps after 12:30 get of HOURLY.
SPLIT = HOURLY.repeat(12, axis=0)[6:42]


@pytest.fixture(autouse=True)
def radar(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("runs").mkdir()
    made_up.write_cf("rain.nc", RAIN)


def write_run(totals=HOURLY, hour=0, kind="each step"):
    issued = NOON + hour * HOUR
    ends = issued + HOUR * np.arange(1, len(totals) + 1)
    values = totals.cumsum(axis=0) if "since" in kind else totals
    run = made_up.cf_dataset(
        values[:, 0] if values.ndim == 4 else values, ends, "mm h-1" if kind == "rates" else "mm"
    )
    if values.ndim == 4:
        run["rain"] = (("time", "realization", "y", "x"), values, run["rain"].attrs)
    if kind in ("each step", "since the start"):
        starts = ends - HOUR if kind == "each step" else np.full(len(ends), issued)
        run["bounds"] = (("time", "two"), np.c_[starts, ends])
        run["time"].attrs["bounds"], run["time"].encoding["units"] = (
            "bounds",
            "hours since 2020-01-01",
        )
    run.assign_coords(forecast_reference_time=issued).to_netcdf(f"runs/{hour}.nc")


def blended(*overrides, model="persistence", **options):
    return raincast.predict(
        "rain.nc", model, steps=36, blend="runs", overrides=overrides, **options
    )


@pytest.mark.parametrize("kind", ["each step", "since the start", "since, unstated", "rates"])
def test_any_kind_of_total_is_spread_over_the_radars_steps(kind):
    write_run(kind=kind)
    rate = blended("blend.start_min=0", "blend.end_min=5")["precipitation_rate"]
    np.testing.assert_allclose(rate, SPLIT, atol=1e-3)


@pytest.mark.parametrize("method", ["linear", "salient"])
def test_the_blend_equals_that_of_pysteps(method):
    from pysteps.blending.linear_blending import forecast

    rain = RAIN.copy()
    rain[:, :4] = np.nan
    made_up.write_cf("rain.nc", rain)
    write_run()
    unit = {"unit": "mm/h", "transform": None}
    expected = forecast(
        *(rain[-1], unit, np.zeros((2, 32, 40)), 36, 5, "eulerian", SPLIT.copy(), unit),
        start_blending=30,
        end_blending=150,
        saliency=method == "salient",
    )
    nowcast = blended(f"blend.method={method}", "blend.start_min=30", "blend.end_min=150")
    np.testing.assert_allclose(nowcast["precipitation_rate"], expected, atol=1e-4)


def test_the_latest_run_that_has_arrived_and_is_whole_is_used_and_named():
    for hour, length in ((-2, 6), (-1, 6), (0, 2), (1, 6)):
        write_run(np.full((length, 32, 40), 5.0 + hour), hour)
    for delay_min, total, named in ((0, 4, "11:00"), (91, 3, "10:00")):
        nowcast = blended(f"blend.delay_min={delay_min}")
        assert nowcast["precipitation_rate"][-1].mean() == total
        assert named in nowcast.attrs["weather_model_run"]


@pytest.mark.parametrize(
    ("run", "reason"),
    [
        (None, "no run"),
        ((HOURLY, -30), "too old"),
        ((HOURLY[:2], 0), "does not cover"),
        ((HOURLY, 1), "had arrived"),
    ],
)
def test_without_a_run_the_plain_nowcast_goes_as_far_as_the_model_does(run, reason):
    if run:
        write_run(*run)
    nowcast = blended(model="pretrained", members=2)
    assert reason in nowcast.attrs["warning"]
    assert "weather_model_run" not in nowcast.attrs
    plain = raincast.load("pretrained").nowcast(RAIN, 24)
    np.testing.assert_allclose(nowcast["precipitation_rate"], plain, atol=1e-4)


def test_new_rain_survives_and_members_hand_over_in_turn():
    made_up.write_cf("rain.nc", 0 * RAIN)
    write_run(np.ones((6, 2, 32, 40)) * np.array([40, 20])[:, None, None])
    nowcast = blended(model="pretrained", members=8, thresholds=[30])
    members = nowcast["precip_intensity"].values[..., 9, 9]
    assert members[:, -1].tolist() == [40, 20] * 4
    # Halfway, at 90 min, an average would give every member half of its peak.
    assert members[:3, 17].tolist() == [40, 20, 40]
    assert members[5:, 17].max() < 0.1
    np.testing.assert_allclose(
        nowcast["exceedance_probability"][[11, 17, 35], 0, 9, 9], [0, 0.25, 0.5], atol=0.01
    )
    assert nowcast["precipitation_rate"][-1].mean() == 30


def test_places_and_warnings_follow_the_blend():
    made_up.write_cf("rain.nc", 0 * RAIN)
    write_run(np.full((6, 32, 40), 20.0))
    made_up.write_geojson(Path("a.json"), {"Agger": made_up.box(2, 2, 20, 20)})
    Path("rules.csv").write_text("level,mm,minutes,chance\nyellow,20,60,0.5\n")
    blended("areas=a.json", "rules=rules.csv", "page=true", output="a.nc")
    assert pd.read_csv("a-warnings.csv")["warned"].item()


def test_a_grid_that_is_not_covered_is_named(weather_model_files):
    made_up.write_cf("rain.nc", RAIN, pd.date_range("2018-05-01 03:00", periods=7, freq="5min"))
    nowcast = raincast.predict("rain.nc", "dense", blend=weather_model_files / "arpege*")
    assert "does not cover any of the radar's grid" in nowcast.attrs["warning"]


def test_one_table_has_the_nowcast_the_weather_model_and_the_blend():
    rain = made_up.showers(43, (32, 40), (1, 0))
    made_up.write_cf("rain.nc", rain)
    write_run()
    plain = ["data.split.test=all", "data.steps=36", "logger=csv", "report=false"]
    result = raincast.evaluate(
        "persistence",
        baselines=["persistence"],
        data="rain.nc",
        metrics="benchmark",
        overrides=[*plain, "blend.delay_min=0"],
        forecasts={"nwp": {"path": "runs", "delay_min": 0}},
        blend="runs",
    )
    mae = result.scores.query("metric == 'mae'").pivot(
        index="lead_min", columns="model", values="value"
    )
    errors = [np.abs(HOURLY[(time + 35) // 12] - rain[time + 36]).mean() for time in range(3, 7)]
    assert mae["nwp"][180] == pytest.approx(np.mean(errors), rel=1e-4)
    assert mae["persistence blended"][[30, 180]].tolist() == [
        mae["persistence"][30],
        mae["nwp"][180],
    ]


@given(st.floats(0.3, 6), st.floats(-0.5, 0.5), st.integers(0, 99))
@settings(derandomize=True, max_examples=25)
def test_regridding_conserves_the_total(cell_km, offset, seed):
    side = int(60 / cell_km)
    source = Grid(side, side, 1e3 * cell_km, 1e3 * cell_km, 1e3 * offset, 0, "EPSG:3035")
    values = np.zeros(source.shape, np.float32)
    values[side // 3 : side // 2, side // 3 : side // 2] = np.random.default_rng(seed).gamma(
        0.3, 9, (side // 2 - side // 3,) * 2
    )
    moved = regridded(values, source, Grid(48, 48, 1e3, 1e3, 0, 0, "EPSG:3035"))
    assert np.nansum(moved) == pytest.approx(values.sum() * cell_km**2, rel=1e-3)


@pytest.mark.parametrize("kind", ["since the start", "another quantity"])
def test_a_predictor_gives_one_runs_fields_at_its_lead_times(kind):
    write_run(kind=kind)
    write_run(HOURLY + 9, hour=1, kind=kind)
    if kind == "another quantity":
        for path in Path("runs").iterdir():
            run = xr.load_dataset(path).rename(rain="cape")
            run.assign(cape=run["cape"].assign_attrs(units="J kg-1")).to_netcdf(path)
    layers = Layers.of({"nwp": {"path": "runs", "leads_min": [0, 60, 120], "delay_min": 30}})
    fields = layers.at(Labelled(raincast.read("rain.nc")).grid, NOON + HOUR, RAIN[0])
    assert layers.channels == 3
    np.testing.assert_allclose(fields, HOURLY[:3], atol=1e-3)
