"""Storms played to a watch whose feed, weather model and machine all fail."""

import json
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import raincast
from raincast.config.composing import composed
from raincast.config.settings import PredictSettings
from raincast.prediction import predict, watch
from raincast.prediction.issuing import Issuer
from raincast.prediction.watch_files import only_watch
from tests import made_up

RULES = [("yellow", 6, 20), ("yellow", 9, 40), ("red", 14, 20)]
STEPS, HOLD_STEPS, FIRST, WET, LAST = 2, 3, 10, 26, 48
PLACES = {"west": (1, 1, 11, 23), "east": (13, 1, 23, 23)}
TIMES = made_up.times(LAST + 1)


class Killed(BaseException):
    pass


def started(*overrides):
    given = ["source=in", "watch=true", "model=persistence", f"steps={STEPS}", "stale_min=1e9"]
    given += ["areas=a.json", "rules=rules.csv", "output='out/%H%M.nc'", *overrides]
    chosen = PredictSettings.of(composed("predict", {}, given, {}))
    return watch.Watch(Issuer(chosen, predict._model(chosen), False), predict._feed(chosen))


def set_up(folder):
    os.chdir(folder)
    Path("in").mkdir()
    made_up.write_geojson(Path("a.json"), {k: made_up.box(*v) for k, v in PLACES.items()})
    rows = "".join(f"{level},{mm},{minutes},0.5\n" for level, mm, minutes in RULES)
    Path("rules.csv").write_text(f"level,mm,minutes,chance\n{rows}")


def arrive(step, rain):
    made_up.write_cf(f"in/{step}.nc", rain[None], TIMES[step : step + 1])


def would_warn(rates, step):
    """Say whether persistence meets any rule, given all of one place's `rates`."""
    series = pd.Series([*rates[: step + 1], *[rates[step]] * STEPS]) / 12
    return any(series.rolling(m // 5).sum()[step:].max() >= mm + 1e-3 for _, mm, m in RULES)


def changes():
    path = Path("out/latest/nowcast-changes.jsonl")
    return list(map(json.loads, path.read_text().splitlines())) if path.exists() else []


def agreed_levels(has_page):
    """Return each place's level, which all outputs must show alike."""
    appended = {x["place"]: x["level"] for x in changes()}
    appended = {place: level for place, level in appended.items() if level}
    status = json.loads(Path("out/latest/nowcast-status.json").read_text())
    assert {x["place"]: x["level"] for x in status["open_warnings"]} == appended
    table = pd.read_csv("out/latest/nowcast-warnings.csv")
    assert table[table["warned"]].groupby("place")["level"].last().to_dict() == appended
    unknown = set(table.query("state == 'unknown'")["place"])
    assert unknown == {x["place"] for x in status["unknown"]}
    if has_page:
        page = Path("out/latest/nowcast.html").read_text("utf-8")
        shown = dict(re.findall(r"<button>(\w+)</button></th><td[^>]*>(\w+)", page))
        assert shown == appended | dict.fromkeys(unknown, "unknown")
    return appended


FAULTS = st.dictionaries(
    st.integers(FIRST + 1, WET + 6),
    st.sampled_from(["lost", "late", "zeroed", "partial", "outage", "no run", "kill", "kill"]),
    min_size=3,
    max_size=7,
)


@given(st.integers(0, 9999), FAULTS)
@settings(derandomize=True, max_examples=6, deadline=None, suppress_health_check=list(HealthCheck))
@pytest.mark.slow
def test_no_failure_lifts_or_hides_a_warning(tmp_path_factory, monkeypatch, seed, faults):
    monkeypatch.chdir(folder := tmp_path_factory.mktemp("watch"))
    set_up(folder)
    random = np.random.default_rng(seed)
    rates = np.zeros((LAST + 1, 2))
    rates[FIRST:WET] = random.choice([0, 12, 25, 55], (4, 2), p=[0.1, 0.3, 0.3, 0.3]).repeat(4, 0)
    rain = rates.repeat(12, axis=1)[:, None] * random.uniform(0.999, 1.001, (LAST + 1, 24, 24))
    Path("runs").mkdir()
    run = made_up.cf_dataset(np.zeros((6, 24, 24)), TIMES[0] + pd.to_timedelta(range(1, 7), "h"))
    run.assign_coords(forecast_reference_time=TIMES[0]).to_netcdf("run.nc")
    # The weather model's weight is too small to matter, but not 0.
    overrides = ("page=true", "blend.path=runs", "blend.start_min=5", "blend.end_min=1e9")
    fuse, fsync = [np.inf], os.fsync

    def failing(descriptor):
        fuse[0] -= 1
        if fuse[0] < 0:
            fuse[0] = np.inf
            raise Killed
        fsync(descriptor)

    for step in range(FIRST):
        arrive(step, rain[step])
    watcher, out_until = started(*overrides), 0
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", failing)
        for step in range(FIRST, LAST + 1):
            fault, frame = faults.get(step), rain[step].copy()
            out_until = step + 8 if fault == "outage" and step <= WET else out_until
            if fault == "partial" or step < out_until:
                frame[:, :10] = np.nan
            if fault not in ("lost", "late"):
                arrive(step, frame * (fault != "zeroed"))
            if faults.get(step - 2) == "late":
                arrive(step - 2, rain[step - 2])
            Path("runs/a.nc").unlink(missing_ok=True)
            if fault != "no run":
                os.link("run.nc", "runs/a.nc")
            fuse[0] = random.integers(12) if fault == "kill" else np.inf
            try:
                watcher.files.report(watcher.poll())
            except Killed:
                watcher = started(*overrides)
                watcher.files.report(watcher.poll())
            levels = agreed_levels(has_page=True)
    assert not levels
    for number, place in enumerate(PLACES):
        own = [x for x in changes() if x["place"] == place]
        assert [x["previous"] for x in own] == [None, *(x["level"] for x in own)][: len(own)]
        assert all(x["level"] != x["previous"] for x in own)
        assert [x["time"] for x in own] == sorted(x["time"] for x in own)
        for lifted in (x for x in own if x["level"] is None):
            step = TIMES.get_loc(lifted["time"][:-1])
            assert not would_warn(rates[:, number], step)


@pytest.mark.slow
@pytest.mark.parametrize(("hold_min", "lifted"), [(0, 18), (15, 18 + HOLD_STEPS)])
def test_a_warning_is_lifted_after_hold_min_also_across_restarts(
    tmp_path, monkeypatch, hold_min, lifted
):
    monkeypatch.chdir(tmp_path)
    set_up(tmp_path)
    for step in range(24):
        # 8 mm fall in the frames 14 and 15, of which the window of 20 min loses half at frame 18.
        arrive(step, np.full((24, 24), 0.1 + 48.0 * (step in (14, 15))))
        if step > 12:
            watcher = started(f"hold_min={hold_min}")
            watcher.files.report(watcher.poll())
            assert bool(agreed_levels(has_page=False)) == (14 <= step < lifted)
            held = pd.read_csv("out/latest/nowcast-warnings.csv").query("level == 'yellow'")["held"]
            assert held.all() == (18 <= step < lifted)


def test_a_second_watch_with_the_same_output_is_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    set_up(tmp_path)
    with only_watch(started().settings), pytest.raises(raincast.RaincastError, match="Another"):
        raincast.predict("in", "dense", output="out/%H%M.nc", overrides=["watch=true"])
