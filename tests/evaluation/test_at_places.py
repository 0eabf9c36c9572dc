"""Warnings and gauges in `evaluate`, by worked examples."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import raincast
from raincast.places.gauge_files import read_gauges
from tests import made_up
from tests.processes import as_dict, finish, of_kind, start, wandb_records

# Persistence and 24 mm/h, which is 2 mm a step, in the frames 12 to 17 and in frame 26.
STORM = np.zeros((36, 16, 16))
STORM[12:18], STORM[26] = 24, 24
SETTINGS = ["data=radar", "data.path=rain.nc", "data.split.test=all", "data.steps=3"]
SETTINGS += ["model=persistence", "metrics=benchmark", "trainer.enable_progress_bar=false"]
PLACE = made_up.box(4, 4, 8, 8).centroid


@pytest.fixture
def evaluated(command):
    made_up.write_cf("rain.nc", STORM)
    made_up.write_geojson(Path("a.json"), {"Agger": made_up.box(2, 2, 12, 12)})
    Path("points.csv").write_text(f"name,lat,lon\nA,{PLACE.y},{PLACE.x}\n")
    Path("rules.csv").write_text("level,mm,minutes,chance\nyellow,8,30,0.5\n")

    def run(name, *settings):
        command("evaluate", *SETTINGS, "logger=csv", "run_dir=a", *settings)
        return pd.read_csv(f"a/{name}.csv")

    return run


@pytest.mark.parametrize("places", ["areas=a.json", "points=points.csv"])
def test_warnings_are_counted_over_issue_times(evaluated, places):
    (row,) = evaluated("warnings", places, "rules=rules.csv").to_dict("records")
    # The windows that end at frames 15 to 19 hold 8 mm, so the issue times 12 to 19 see the event.
    # Persistence warns at all of those, and wrongly at 26, where it expects 2 + 3 x 2 mm.
    assert (row["hits"], row["misses"], row["false_alarms"]) == (8, 0, 1)
    # The windows of the issue times 3 and 4 begin before the first frame.
    assert (row["brier"], row["left_out"]) == (pytest.approx(1 / 28), 2)
    assert (row["events"], row["lead_min"], row["with_gap"]) == (1, 15, 0)
    assert pd.read_csv("a/warning_events.csv")["onset"].tolist() == ["2020-06-01T13:15:00Z"]
    assert "hits against false alarms" in Path("a/report.html").read_text("utf-8")


def test_the_curve_follows_the_members_and_a_broken_warning_gains_less(evaluated):
    # One of four members is always wet. At frame 13 it is the only one.
    rain = np.stack([STORM[time + 1 : time + 4] for time in range(3, 33)])[:, :, None].repeat(4, 2)
    rain[13 - 3], rain[:, :, 0] = 0, 99
    axes = {"forecast_reference_time": made_up.times(30, 3)}
    axes["lead_time"] = pd.to_timedelta([5, 10, 15], "min")
    stored = xr.DataArray(rain, axes, (*axes, "member", "y", "x"))
    overrides = [*SETTINGS, "logger=csv", "areas=a.json", "rules=rules.csv", "report=false"]
    raincast.evaluate(forecasts={"four": stored}, overrides=overrides, run_dir="b")
    row = pd.read_csv("b/warnings.csv").set_index("model").loc["four"]
    assert row[["hits", "misses", "false_alarms", "lead_min"]].tolist() == [7, 1, 0, 5]
    curve = pd.read_csv("b/warning_curve.csv").set_index(["model", "chance"]).loc["four"]
    assert curve.loc[0.25, ["hits", "false_alarms"]].tolist() == [8, 20]
    assert curve.loc[0.3, ["hits", "false_alarms"]].tolist() == [7, 0]


@pytest.mark.slow
def test_two_ranks_count_the_same_and_wandb_gets_the_monitored_score(evaluated, tmp_path):
    warned = ("areas=a.json", "rules=rules.csv", "monitor.name=warning_brier", "report=false")
    alone = evaluated("warnings", *warned)
    finish(start("evaluate", *SETTINGS, *warned, "trainer=ddp_cpu", "run_dir=b", cwd=tmp_path))
    pd.testing.assert_frame_equal(pd.read_csv("b/warnings.csv"), alone)
    assert json.loads(Path("b/result.json").read_text())["score"] == pytest.approx(1 / 28)
    summaries = [as_dict(x.update) for x in of_kind(wandb_records("b"), "summary")]
    assert 8 / 9 in [summary.get("warning_csi") for summary in summaries]


@pytest.mark.parametrize("layout", ["long", "wide", "opensense"])
def test_gauges_in_any_layout_score_the_radar_and_the_model(evaluated, layout):
    # The gauge catches one and a half times what the radar sees, and once has no value.
    depths = pd.Series(STORM[:, 0, 0] / 8, made_up.times(36).rename("time"), name="A")
    depths.iloc[5] = -999
    if layout == "long":
        rows = depths.rename("rain_mm").reset_index().assign(station="A", lat=PLACE.y, lon=PLACE.x)
        rows[::-1].to_csv("gauges", sep=";", decimal=",", index=False, date_format="%d.%m.%Y %H:%M")
    elif layout == "wide":
        depths.to_csv("gauges")
    else:
        minutes = pd.date_range(end=depths.index[-1], periods=180, freq="min")
        axes = {"id": ["A"], "time": minutes, "lat": ("id", [PLACE.y]), "lon": ("id", [PLACE.x])}
        amounts = {"rainfall_amount": (("id", "time"), depths.values.repeat(5)[None] / 5)}
        xr.Dataset(amounts, axes).to_netcdf("gauges")
    located = ["points=points.csv"] if layout == "wide" else []
    table = evaluated("gauges", "gauges=gauges", *located, "report=false").set_index("model")
    times = np.arange(5, 33)
    caught = np.array([depths.values[time + 1 : time + 4].sum() for time in times])
    assert table["pairs"].tolist() == [28, 28]
    assert table["mae_mm"]["radar"] == pytest.approx(caught.mean() / 3)
    each = pd.read_csv("a/each_gauge.csv").set_index(["model", "gauge"])
    assert each["mae_mm"]["radar", "A"] == pytest.approx(caught.mean() / 3)
    forecast = STORM[times, 0, 0] / 4
    assert table["mae_mm"]["persistence"] == pytest.approx(np.abs(forecast - caught).mean())


def test_a_gauge_whose_step_does_not_divide_the_forecast_is_refused(evaluated):
    pd.Series(0.0, made_up.times(36)[::2].rename("time"), name="A").to_csv("gauges")
    with pytest.raises(SystemExit, match="intervals start at issue times and divide"):
        evaluated("gauges", "gauges=gauges", "points=points.csv")


def test_the_swedish_gauges_have_their_published_totals(gauge_files):
    gauges = read_gauges(gauge_files / "openmrg_municp_gauge_8d.nc")
    totals = [40.7, 59.9, 73.8, 47.5, 58.5, 29.9, 51.8, 29.2, 47.6, 50.2]
    start = gauges[0].times[:1] - np.timedelta64(1, "m")
    np.testing.assert_allclose([x.totals(start, 8 * 86400)[0] for x in gauges], totals, atol=0.05)


def test_a_gauge_that_is_left_out_is_named(tmp_path, caplog):
    rows = ["Ahr,2021-07-14 12:00,1", "Ahr,2021-07-14 13:00,2", "Erft,2021-07-14 12:00,3"]
    (tmp_path / "a.csv").write_text("\n".join(["name,time,mm", *rows]))
    gauges = read_gauges(tmp_path / "a.csv", {"Ahr": (50, 7), "Erft": (51, 7)})
    assert [gauge.name for gauge in gauges] == ["Ahr"]
    assert "Erft is left out" in caplog.text


HOURS = pd.date_range("2021-07-14", periods=6, freq="h").values
DEPTHS = np.random.default_rng(0).integers(0, 9, 36) / 10
ENDS = pd.date_range("2021-07-14 00:10", periods=36, freq="10min")


@pytest.mark.parametrize(
    ("times", "depths", "lost_hour"),
    [
        (ENDS, (300 + DEPTHS.cumsum()).round(1), 0),
        (ENDS, np.where(np.arange(36) == 14, 9999, 300 + DEPTHS.cumsum()).round(1), 0),
        (ENDS, np.where(np.arange(36) == 14, 9999, DEPTHS), 2),
        (ENDS, np.where(np.arange(36) == 14, "broken", DEPTHS), 2),
        (ENDS.where(np.arange(36) != 14, ENDS + pd.Timedelta("1s")), DEPTHS, ()),
        (ENDS.insert(15, ENDS[14] + pd.Timedelta("5min")), np.insert(DEPTHS, 15, 0.1), 2),
        (ENDS.insert(15, ENDS[14]), np.insert(DEPTHS, 15, 7), 2),
    ],
)
def test_an_odd_row_costs_only_its_hour(tmp_path, times, depths, lost_hour):
    rows = pd.DataFrame({"station_id": "A", "time": times, "rainfall": depths, "lat": 5, "lon": 7})
    rows.to_csv(tmp_path / "a.csv", index=False)
    expected = DEPTHS.reshape(6, 6).sum(axis=1)
    expected[np.array(lost_hour, int)] = np.nan
    np.testing.assert_allclose(read_gauges(tmp_path / "a.csv")[0].totals(HOURS, 3600), expected)


def test_a_gauges_time_bounds_are_obeyed(tmp_path):
    bounds = (("time", "two"), np.c_[HOURS, HOURS + np.timedelta64(1, "h")])
    axes = {"time": ("time", HOURS, {"bounds": "bounds"}), "station_id": ["A"]}
    axes |= {"lat": ("station_id", [5]), "lon": ("station_id", [7])}
    xr.Dataset(
        {"rainfall": (("time", "station_id"), DEPTHS[:6, None]), "bounds": bounds}, axes
    ).to_netcdf(tmp_path / "a.nc", encoding={"time": {"units": "hours since 2021-01-01"}})
    np.testing.assert_allclose(read_gauges(tmp_path / "a.nc")[0].totals(HOURS, 3600), DEPTHS[:6])
