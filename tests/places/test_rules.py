"""Warning rules, by worked examples and against a loop."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import raincast
from raincast.places.places import Places
from raincast.places.rules import PlacedRules, Rule, read_rules
from raincast.radar.grid import Grid
from tests import made_up

TABLE = (
    "level,mm,minutes,chance,place\nred,30,1440,0.5,\nyellow,15.5,60,0.3,\nyellow,10,60,0.3,Böhl\n"
)
POINTS = Places.of_points({"Böhl": (0, 0), "Ahr": (0, 1)}, Grid(1, 2, 1000, 1000))


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode("utf-16"),
        TABLE.encode("cp1252"),
        TABLE.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-8-sig"),
        TABLE.replace("0.3", "30%").replace("level", "Level").encode(),
        TABLE.replace("1440", '"1,440"').encode(),
        gzip.compress(TABLE.encode(), mtime=0),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(content, tmp_path):
    (tmp_path / "a").write_bytes(content)
    expected = [("red", 30, 1440, 0.5), ("yellow", 15.5, 60, 0.3), ("yellow", 10, 60, 0.3, "Böhl")]
    assert read_rules(tmp_path / "a") == [Rule(*row) for row in expected]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("red,30,60,50,", "chance must be"),
        ("red,0,60,0.5,", "mm must be"),
        ("red,30,7,0.5,", "multiple of the radar's time step"),
        ("Yellow,20,60,0.3,", "already has a rule"),
        ("red,30,60,0.5,Bohl", "Did you mean 'Böhl'"),
    ],
)
def test_a_wrong_rule_is_named(row, message, tmp_path):
    (tmp_path / "a").write_text(
        f"level,mm,minutes,chance,place\nyellow,15,60,0.3,\n{row}\n", "utf-8"
    )
    with pytest.raises(raincast.RaincastError, match=message):
        PlacedRules(read_rules(tmp_path / "a"), [POINTS], 5)


@given(st.integers(0, 999), st.integers(1, 9), st.integers(1, 6), st.integers(1, 12))
@settings(derandomize=True)
def test_the_chance_is_that_of_a_loop_over_members_and_windows(seed, window, leads, mm):
    rules = [Rule("a", mm, 5 * window, 0.5), Rule("a", 4, 15, 0.5, "Ahr")]
    placed = PlacedRules(rules, [POINTS], 5)
    random = np.random.default_rng(seed)
    past, future = random.integers(0, 3, (placed.longest, 2)), random.integers(0, 3, (leads, 5, 2))
    for place, (steps, least) in enumerate([(window, mm), (3, 4)]):
        series = [pd.Series([*past[:, place], *member]) for member in future[..., place].T]
        meets = [x.rolling(steps).sum().iloc[-leads:].max() >= least for x in series]
        assert placed.chances(12.0 * past, 12.0 * future)[place] == np.mean(meets)


def warnings_of(command, rain, when=None):
    made_up.write_cf("rain.nc", rain, when)
    boxes = {"west": made_up.box(1, 1, 6, 14), "=east": made_up.box(10, 1, 14, 14)}
    made_up.write_geojson(Path("a.json"), boxes)
    Path("rules.csv").write_text("level,mm,minutes,chance\nred,30,120,0.5\nyellow,20,60,0.3\n")
    command(
        "predict",
        "source=rain.nc",
        "model=persistence",
        "steps=3",
        "areas=a.json",
        "rules=rules.csv",
    )
    return pd.read_csv("nowcast-warnings.csv")


def test_the_rain_that_has_fallen_counts(command):
    # 22 mm in the last hour but for its first quarter, and then 1 mm/h.
    rain = np.zeros((30, 16, 16))
    rain[-9:-1, :, :8], rain[-1] = 33, 1
    table = warnings_of(command, rain)
    assert table["place"].tolist() == ["west", "west", "'=east", "'=east"]
    assert table["level"].tolist() == ["yellow", "red"] * 2
    assert table["warned"].tolist() == [True, False, False, False]
    np.testing.assert_allclose(table["fallen_mm"], [22.083, 22.083, 0.083, 0.083])
    assert table["peak_mm"][0] == pytest.approx(22 + 4 / 12, abs=1e-3)
    assert not table["gap_min"].any()


def test_a_gap_in_the_past_is_flagged_and_an_unseen_place_has_no_chance(command):
    rain = np.ones((28, 16, 16))
    rain[:, :, 8:], rain[-7] = np.nan, np.nan
    table = warnings_of(command, rain, made_up.times(30).delete([10, 11]))
    assert table["gap_min"].tolist() == [5, 15, 60, 120]
    assert table["chance"].isna().tolist() == table["fallen_mm"].isna().tolist() == [0, 0, 1, 1]
    assert "gap of up to 15 min" in xr.load_dataset("nowcast.nc").attrs["warning"]
