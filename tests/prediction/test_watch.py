"""A watch on a feed that misbehaves, and hindcasts."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import raincast
from raincast.archive.store import FrameStore
from raincast.config.composing import composed
from raincast.config.settings import PredictSettings
from raincast.prediction import predict, watch
from raincast.prediction.issuing import Issuer
from tests import made_up

RAIN = made_up.showers(12, (24, 32), (1, 0))


@pytest.fixture(autouse=True)
def inbox(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()


def arrive(step, rain=None, name=None, first=None):
    rain = RAIN[step % len(RAIN)] if rain is None else rain
    when = made_up.times(1, step) if first is None else [first + pd.Timedelta(5 * step, "min")]
    made_up.write_cf(f"in/{name or step}.nc", rain[None], when)


def watching(*overrides):
    """Start a watch, and return what looks at the feed once."""
    given = ["source=in", "watch=true", "model=dense", "steps=2", "output='out/%d%H%M.nc'"]
    settings = PredictSettings.of(composed("predict", {}, [*given, *overrides], {}))
    issuer = Issuer(settings, predict._model(settings), keeps_members=False)
    watcher = watch.Watch(issuer, predict._feed(settings))
    return lambda: watcher.files.report(watcher.poll())


def output(step):
    return Path(f"out/{made_up.times(1, step)[0]:%d%H%M}.nc")


def status():
    return json.loads(Path("out/latest/nowcast-status.json").read_text())


@pytest.mark.slow
def test_a_replay_of_a_bad_feed_gives_every_nowcast_and_no_warning_twice():
    made_up.write_geojson(Path("a.json"), {"Agger": made_up.box(2, 2, 20, 20)})
    Path("rules.csv").write_text("level,mm,minutes,chance\nyellow,8,30,0.5\n")
    lost, late, blank = {20, 41, 42, 43, *range(150, 158)}, {30: 2, 90: 4}, {60, *range(170, 177)}
    wet = {*range(38, 50), *range(95, 110), *range(165, 185)}

    def deliver(step):
        arrive(step, np.full((24, 32), np.nan if step in blank else 30.0 * (step in wet)))

    deliver(0)
    look = watching("areas=a.json", "rules=rules.csv")
    for step in range(1, 200):
        if step not in lost and step not in late:
            deliver(step)
        for earlier in (x for x, delay in late.items() if x + delay == step):
            deliver(earlier)
        if step in (70, 120, 135):
            arrive({70: 70 + 288, 120: -9000, 135: 133.4}[step], RAIN[0], name=f"misdated{step}")
        if step == 103:
            look = watching("areas=a.json", "rules=rules.csv")
        if step not in range(100, 103):
            look()
    assert sorted(Path("out").glob("*.nc")) == [output(x) for x in range(1, 200) if x not in lost]
    lines = Path("out/latest/nowcast-changes.jsonl").read_text().splitlines()
    assert [json.loads(line)["level"] for line in lines] == ["yellow", None] * 3
    assert status()["latest_nowcast"] == status()["latest_frame"] == "2020-06-02T04:35:00Z"
    assert xr.load_dataset(output(158)).attrs["model"] == "persistence"
    assert "no forecast for any cell" in xr.load_dataset(output(175)).attrs["warning"]
    flags = pd.read_csv(output(175).with_name(f"{output(175).stem}-areas.csv"))
    assert flags[["outage", "stale"]].all(axis=None)


def test_lost_frames_are_filled_and_a_late_one_corrects_the_nowcast():
    for step in range(5):
        arrive(step)
    look = watching("model=pretrained", "members=2")
    look()
    arrive(8)
    look()
    filled = xr.load_dataset(output(8))
    assert "Lost frames: 2020-06-01 12:25" in filled.attrs["warning"]
    right = raincast.load("pretrained").nowcast(RAIN[4:9], 2)
    error = np.abs(filled["precipitation_rate"] - right).mean()
    assert error < np.abs(RAIN[8] - right).mean()
    for step in (5, 6, 7):
        arrive(step)
    look()
    np.testing.assert_allclose(xr.load_dataset(output(8))["precipitation_rate"], right, atol=1e-4)
    assert Path("out/latest/nowcast.nc").read_bytes() == output(8).read_bytes()


def test_many_frames_from_a_clock_that_slipped_displace_no_good_ones():
    first = pd.Timestamp.now("UTC").tz_localize(None).floor("5min") - pd.Timedelta("15min")
    for step in (0, 1, *range(300, 330)):
        arrive(step, first=first)
    look = watching()
    look()
    arrive(2, first=first)
    look()
    assert status()["latest_nowcast"] == f"{first + pd.Timedelta('10min'):%Y-%m-%dT%H:%M:%SZ}"
    assert "misdated" in status()["problems"][0]


def test_a_failed_write_is_tried_again(monkeypatch):
    monkeypatch.setattr(watch, "FIRST_RETRY_S", 0)
    arrive(0)
    arrive(1)
    output(1).mkdir(parents=True)
    look = watching()
    look()
    assert "Cannot write" in status()["problems"][0]
    output(1).rmdir()
    look()
    assert output(1).is_file()
    assert "Cannot write" not in str(status()["problems"])


def test_only_a_watchs_own_unchanged_outputs_are_deleted_even_after_a_restart():
    arrive(0)
    output(0).parent.mkdir()
    output(0).write_text("someone else's")
    for step in range(1, 8):
        arrive(step)
        watching("keep_hours=0.25")()
        if step == 3:
            output(2).write_text("edited")
    assert sorted(Path("out").glob("*.nc")) == list(map(output, [0, 2, 4, 5, 6, 7]))


@pytest.mark.parametrize("source", ["in", "store"])
def test_a_hindcast_equals_separate_nowcasts_and_reads_no_frame_again(source, command, monkeypatch):
    for step in (*range(7), *range(8, 12)):
        arrive(step)
    command("ingest", "source=in", "store=store", "workers=1")
    reads, read = Counter(), FrameStore.read
    monkeypatch.setattr(FrameStore, "read", lambda x, n: reads.update(n) or read(x, n))
    period = ("time=[2020-06-01T12:20,2020-06-01T12:50]", "output='out/%d%H%M.nc'")
    command("predict", f"source={source}", "model=dense", "steps=2", *period)
    assert sorted(Path("out").iterdir()) == list(map(output, [4, 5, 6, 9, 10]))
    assert max(reads.values()) <= 2  # the last frames are also read to find the step
    alone = raincast.predict("in", "dense", steps=2, time="2020-06-01T12:45")
    xr.testing.assert_equal(
        xr.load_dataset(output(9))["precipitation_rate"].variable,
        alone["precipitation_rate"].variable,
    )
    with pytest.raises(raincast.RaincastError, match="needs an output of its own"):
        raincast.predict(
            source, "dense", time=["2020-06-01T12:20", "2020-06-01T12:50"], output="a.nc"
        )


def test_each_members_series_can_be_written(command):
    made_up.write_cf("rain.nc", RAIN)
    point = made_up.box(9, 9, 11, 11).centroid
    ensemble = ("steps=2", "members=3", "member_series=true")
    command("predict", "source=rain.nc", f"points={{A:[{point.y},{point.x}]}}", *ensemble)
    members = xr.load_dataset("nowcast.nc")["precip_intensity"].values[:, :, 10, 10]
    np.testing.assert_allclose(
        pd.read_csv("nowcast-members.csv")["mm"], members.ravel() / 12, atol=1e-4
    )
