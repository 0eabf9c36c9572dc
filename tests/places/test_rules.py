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
        ("red,30,6000000,0.5,", "past the limit"),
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
        meets = [x.rolling(steps).sum().iloc[-leads - 1 :].max() >= least for x in series]
        reached = placed.reached(placed.totals(12.0 * past, 12.0 * future))
        assert reached[-1, :, place].tolist() == meets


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


def test_a_gap_in_the_past_is_filled_and_an_unseen_place_has_no_chance(command):
    rain = np.ones((28, 16, 16))
    rain[:, :, 8:], rain[-7] = np.nan, np.nan
    table = warnings_of(command, rain, made_up.times(30).delete([10, 11]))
    assert table["gap_min"].tolist() == [5, 15, 60, 120]
    assert table["chance"].isna().tolist() == table["fallen_mm"].isna().tolist() == [0, 0, 1, 1]
    assert table["state"].tolist() == ["not warned"] * 2 + ["unknown"] * 2
    assert table["fallen_mm"][:2].tolist() == [1, 2]
    assert "gap of up to 15 min is filled" in xr.load_dataset("nowcast.nc").attrs["warning"]


@pytest.mark.parametrize(
    ("mm", "chance", "expected"),
    [('"1,000"', "0.5", 1000), ('"1,000"', '"0,5"', 1), ("1.250", "30%", None)],
)
def test_a_thousand_is_read_by_the_tables_own_decimal_mark(mm, chance, expected, tmp_path):
    (tmp_path / "a").write_text(f"level,mm,minutes,chance\nred,{mm},60,{chance}\n")
    if expected:
        assert read_rules(tmp_path / "a")[0].mm == expected
    else:
        with pytest.raises(raincast.RaincastError, match="two ways"):
            read_rules(tmp_path / "a")


def test_levels_rank_by_the_colour_with_which_they_start():
    rules = [Rule(name, 1, 5, 1) for name in ("Red-1h", "reduced", "yellow-3h", "orange")]
    assert PlacedRules(rules, [POINTS], 5).levels == ["yellow-3h", "reduced", "orange", "Red-1h"]


def test_a_long_gap_is_unknown_unless_the_known_rain_meets_the_rule(command):
    # The west has 25 mm/h, of which 35 min are lost in the longer window. The east has 5.
    rain = np.where(np.arange(16) < 8, 25.0, 5.0) + np.random.default_rng(0).random((23, 16, 16))
    table = warnings_of(command, rain, made_up.times(30).delete(range(9, 16)))
    assert table["chance"].fillna(-1).tolist() == [1, 1, 0, -1]
    assert table["state"].tolist() == ["warned"] * 2 + ["unknown"] * 2


def test_a_basin_at_the_edge_of_coverage_is_known_by_the_part_that_is_seen(command):
    rain = np.full((30, 16, 16), 14.0)
    rain[-1], rain[:, 6:] = 42, np.nan
    table = warnings_of(command, rain)
    assert table["warned"].all()
    # 16.3 mm in the last hour, and 2.33 more with each step.
    assert table["expected"][0] == f"{made_up.times(32)[-1]:%Y-%m-%dT%H:%M:%SZ}"
    rain[-1, :6] = 1
    assert warnings_of(command, rain)["state"].tolist() == ["not warned"] * 4


def test_a_frame_that_was_wrongly_dry_counts_with_the_rain_around_it(command):
    rain = 20.5 + made_up.showers(30, (16, 16), (1, 0)) / 100
    rain[-9] = 0
    table = warnings_of(command, rain)
    assert table["gap_min"].tolist() == [5] * 4
    assert table["fallen_mm"].min() > 20.5
