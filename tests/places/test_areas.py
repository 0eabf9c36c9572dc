import gzip
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio.raw
import pyproj
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import raincast
from raincast.places.places import Places
from raincast.radar.grid import Grid
from tests import made_up

# Each cell's rate is its column, and the north has no data.
RAIN = np.tile(np.arange(30, dtype=np.float32), (2, 20, 1))
RAIN[:, :5] = np.nan
NAMES = ["Müglitz", "=1+1"]
BOXES = [made_up.box(1.5, 9.5, 3.0, 12.5), made_up.box(9.5, 2.5, 10.5, 6.5)]
MEANS = [(2 + 3 / 2) / 1.5, 10]


def predicted(path, *settings):
    source = made_up.write_cf(Path(path).with_name("rain.nc"), RAIN)
    output = source.with_name("out.nc")
    raincast.predict(
        source, "persistence", steps=3, output=output, overrides=[f"areas={path}", *settings]
    )
    return pd.read_csv(source.with_name("out-areas.csv"))


def test_an_area_has_its_mean_total_and_coverage(tmp_path, caplog):
    more = {"unseen": made_up.box(1, 0, 4, 3), "far": made_up.box(80, 0, 90, 9)}
    areas = dict(zip(NAMES, BOXES, strict=True)) | more
    table = predicted(made_up.write_geojson(tmp_path / "a.json", areas)).query("lead_min == 15")
    assert table["area"].tolist() == ["Müglitz", "'=1+1", "unseen", "far"]
    np.testing.assert_allclose(table["rate_mm_h"], [*MEANS, np.nan, np.nan], atol=2e-3)
    np.testing.assert_allclose(table["accumulation_mm"], table["rate_mm_h"] / 4, atol=1e-3)
    np.testing.assert_allclose(table["covered"], [1, 0.5, 0, 0], atol=2e-3)
    assert "outside the grid, and are missing: far" in caplog.text


@pytest.mark.parametrize(("name", "crs"), [("a.gpkg", "EPSG:25832"), ("a.shp", "EPSG:3857")])
def test_the_format_and_projection_change_nothing(tmp_path, name, crs):
    project = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform
    shapes = shapely.to_wkb(shapely.transform(BOXES, project, interleaved=False))
    names = [np.array(NAMES, object)]
    pyogrio.raw.write(tmp_path / name, shapes, names, ["NAME"], crs=crs, geometry_type="Polygon")
    table = predicted(tmp_path / name).query("lead_min == 5")
    assert table["area"].iloc[0] == "Müglitz"
    np.testing.assert_allclose(table["rate_mm_h"], MEANS, atol=2e-3)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encoding_compression_and_spelling_change_nothing(tmp_path, encoding):
    path = made_up.write_geojson(tmp_path / "a.geojson", dict(zip(NAMES, BOXES, strict=True)))
    expected = predicted(path)
    text = json.dumps(json.loads(path.read_text()), ensure_ascii=False)
    text = text.replace('"Feature"', '"feature"', 1)
    path.write_bytes(gzip.compress(text.encode(encoding)))
    pd.testing.assert_frame_equal(predicted(path), expected)


@given(st.floats(3, 9), st.floats(3, 9), st.floats(0.1, 3.4))
def test_weights_are_the_cells_overlaps(x, y, radius):
    circle, grid = shapely.Point(x, y).buffer(radius), Grid(13, 13, 1e3, 1e3, 0, 0, None)
    field = np.random.default_rng(0).random(grid.shape)
    rows, columns = np.indices(grid.shape)
    cells = shapely.box(columns - 0.5, rows - 0.5, columns + 0.5, rows + 0.5)
    expected = np.average(field, weights=shapely.area(shapely.intersection(cells, circle)))
    assert Places.of_areas({"a": circle}, grid, "").means(field) == pytest.approx([expected])


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (made_up.box(80, 0, 90, 9), "Every area of .* lies outside the grid"),
        (shapely.Point(10, 52), "outline of a is a Point and encloses no area"),
        (shapely.box(4e5, 5e6, 5e5, 6e6), "coordinates in .* cannot be in"),
    ],
)
def test_a_useless_outline_is_named_and_nothing_is_written(tmp_path, shape, message):
    with pytest.raises(raincast.RaincastError, match=message):
        predicted(made_up.write_geojson(tmp_path / "a.json", {"a": shape}))
    assert not (tmp_path / "out.nc").exists()


def test_an_outline_that_crosses_itself_is_mended_with_a_warning(tmp_path, caplog):
    corners = np.array(made_up.box(8, 8, 12, 12).exterior.coords)[[0, 2, 1, 3]]
    table = predicted(made_up.write_geojson(tmp_path / "a.json", {"a": shapely.Polygon(corners)}))
    assert "outline of a is broken (Self-intersection" in caplog.text
    assert table["rate_mm_h"][0] == pytest.approx(10, abs=0.01)


def test_members_give_points_and_areas_their_quantiles_and_chances(command, small_store):
    made_up.write_geojson(Path("a.json"), {"a": made_up.box(9.5, 9.5, 29.5, 19.5)})
    longitude, latitude = made_up.box(19, 14, 21, 16).centroid.coords[0]
    places = ("areas=a.json", f"points={{p:[{latitude},{longitude}]}}")
    command("predict", f"source={small_store}", "steps=6", "members=9", *places)
    totals = xr.load_dataset("nowcast.nc")["precip_intensity"].values.sum(axis=1) / 12
    area, point = totals[:, 10:20, 10:30].mean(axis=(1, 2)), totals[:, 15, 20]
    depth = round(float(np.sort(area)[5:7].mean()), 4)
    command(
        "predict", f"source={small_store}", "steps=6", "members=9", *places, f"totals=[{depth}]"
    )
    for name, own in (("nowcast-areas.csv", area), ("nowcast.csv", point)):
        last = pd.read_csv(name).iloc[-1]
        quantiles = last.filter(like="accumulation_q").tolist()
        assert quantiles == pytest.approx(np.quantile(own, [0.1, 0.5, 0.9]), abs=3e-3)
        assert last[f"chance_{depth:g}_mm"] == pytest.approx((own >= depth).mean(), abs=1e-3)


def test_real_catchments(command, radar_files, area_files):
    source = (f"source={radar_files / 'dwd-ry-2025-09-21'}", "time=2025-09-21T23:20")
    settings = ("predict", *source, "model=persistence", "steps=1")
    mulde, agger = (f"areas={area_files / n}.shp" for n in ("freiberger_mulde", "agger_merge"))
    command(*settings, mulde, "area_name=null")
    # Worked out with wradlib, pyproj and shapely.
    assert pd.read_csv("nowcast-areas.csv")["rate_mm_h"].item() == pytest.approx(2.273, 0.01)
    with pytest.raises(SystemExit, match=r"states no projection\. Name its projection"):
        command(*settings, agger)
    command(*settings, agger, "areas_crs=EPSG:31466")
    assert pd.read_csv("nowcast-areas.csv")["covered"].tolist() == [1] * 13


def test_areas_of_one_name_are_merged_only_if_they_touch(command):
    made_up.write_cf("rain.nc", np.zeros((2, 32, 32)))
    boxes = {"a": (1, 1, 5, 5), "b": (5, 1, 9, 5), "c": (21, 1, 25, 5)}
    made_up.write_geojson(Path("a.json"), {name: made_up.box(*own) for name, own in boxes.items()})
    Path("a.json").write_text(re.sub('"[abc]"', '"Bach"', Path("a.json").read_text()))
    command("predict", "source=rain.nc", "model=persistence", "steps=1", "areas=a.json")
    assert pd.read_csv("nowcast-areas.csv")["area"].tolist() == ["Bach", "Bach (2)"]
