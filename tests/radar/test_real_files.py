"""The expected values were read with wradlib, h5py and netCDF4."""

import h5py
import numpy as np
import pytest

import raincast
from raincast.archive.store import FrameStore
from raincast.radar.options import ReadOptions
from raincast.radar.scan import scan

TABLE = [
    ("dwd-ry-2020-09-06/*", 13, "17:25", (900, 900), 207148, 28000, 32.52, (11, 592), 0.17205),
    ("dwd-ry-2020-09-07/*", 79, "07:25", (900, 900), 207148, 1163, 24.60, (64, 682), 0.00839),
    ("dwd-ry-2025-09-21/*", 4, "23:20", (900, 900), 181149, 66323, 151.44, (552, 741), 0.52244),
    ("dwd-ry-odim-*/*", 7, "16:30", (1200, 1100), 627073, 46802, 264.88, (542, 954), 0.41728),
    ("dwd-yw-2017-08-16/*", 12, "00:55", (1100, 900), 380632, 47424, 81.60, (784, 671), 0.36295),
    ("dwd-other/raa01-ry*", 1, "20:50", (900, 900), 202093, 79612, 129.48, (837, 288), 0.88671),
    ("dwd-other/raa01-rx*", 1, "20:50", (900, 900), 176545, 69417, 191.84, (837, 288), 0.76063),
    ("dwd-other/raa01-rw*", 1, "20:50", (900, 900), 179061, 117988, 38.60, (569, 488), 0.66924),
    ("knmi-rain-*/*", 92, "00:00", (765, 700), 398271, 13440, 8.64, (522, 328), 0.39913),
    ("knmi-reflectivity/*", 1, "20:00", (765, 700), 104443, 3596, 9.29, (449, 453), 0.03567),
    ("knmi-netcdf-*/*", 48, "18:25", (765, 700), 497437, 1262, 133.08, (532, 275), 0.41546),
    ("opera-odim/*", 2, "18:00", (2200, 1900), 2085857, 65697, 1205.22, (407, 391), 0.14518),
]


def first_frame(radar_files, pattern):
    return next(scan(min(radar_files.glob(pattern)), ReadOptions()))


@pytest.mark.parametrize("row", TABLE, ids=lambda row: row[0])
def test_real_files_give_their_known_values(radar_files, row):
    pattern, count, time, shape, missing, wet, peak, place, mean = row
    field = raincast.read(radar_files / pattern)
    first = field.values[0]
    assert (field.dims, field.shape, field.dtype) == (("time", "y", "x"), (count, *shape), "f4")
    assert str(field.time.values[0])[11:16] == time
    assert (np.isnan(first).sum(), (first >= 1).sum()) == (missing, wet)
    assert first[place] == np.nanmax(first) == pytest.approx(peak, abs=0.005)
    assert np.nanmean(first, dtype=float) == pytest.approx(mean, abs=1e-5)
    assert field.y[0] > field.y[-1]
    assert "crs_wkt" in field.crs.attrs


def assert_corners(grid, longitudes, latitudes):
    """The outer corners NW, NE, SW and SE lie half a cell beyond the corner cells' centres."""
    rows, columns = grid.locate(longitudes, latitudes) + 0.5
    np.testing.assert_allclose(rows, [0, 0, grid.rows, grid.rows], atol=0.2)
    np.testing.assert_allclose(columns, [0, grid.columns] * 2, atol=0.2)


@pytest.mark.parametrize("pattern", ["dwd-ry-2020-09-06/*", "dwd-yw-*/*"])
def test_radolan_corners_agree_with_wradlib(radar_files, pattern):
    from wradlib.georef import get_radolan_grid

    grid = first_frame(radar_files, pattern).grid
    edges = get_radolan_grid(*grid.shape, wgs84=True, mode="edge", crs="trig")
    assert_corners(grid, *edges[[-1, -1, 0, 0], [0, -1, 0, -1]].T)


@pytest.mark.parametrize("pattern", ["dwd-ry-odim-*/*", "opera-odim/*"])
def test_odim_corners_agree_with_the_file(radar_files, pattern):
    with h5py.File(min(radar_files.glob(pattern))) as file:
        where = dict(file["where"].attrs)
    corners = [[where[f"{c}_{axis}"] for c in ("UL", "UR", "LL", "LR")] for axis in ("lon", "lat")]
    assert_corners(first_frame(radar_files, pattern).grid, *corners)


@pytest.mark.parametrize("pattern", ["knmi-rain-*/*", "knmi-reflectivity/*", "knmi-netcdf-*/*"])
def test_knmi_corners_agree_with_the_file(radar_files, pattern):
    grid = first_frame(radar_files, pattern).grid
    assert_corners(grid, [0, 10.856, 0, 9.009], [55.974, 55.389, 49.362, 48.895])


def test_binary_rv_lies_on_the_grid_of_odim_ry(radar_files):
    rv = first_frame(radar_files, "dwd-other/DE1200*")
    assert rv.grid.matches(first_frame(radar_files, "dwd-ry-odim-*/*").grid)


@pytest.mark.parametrize("pattern", ["DE1200*", "composite_rv*"])
def test_rv_is_never_taken_for_observations(radar_files, pattern):
    with pytest.raises(raincast.RaincastError, match="it is a forecast"):
        raincast.read(radar_files / "dwd-other" / pattern)


def test_hourly_and_five_minute_products_are_not_mixed(radar_files):
    with pytest.raises(raincast.RaincastError, match=r"Mixed intervals.*60 min.*5 min"):
        raincast.read(radar_files / "dwd-other" / "raa01-r[wy]*")


OTHERS = [
    ("grib2", "2019-06-10T00:00", (3500, 7000), 8769493, 500129, 148.8, (2191, 4371), 0.13520),
    ("tif", "2017-05-09T14:00", (7316, 4963), 24670929, 143307, 20.50, (4523, 1864), 0.05526),
    ("pgm.gz", "2017-05-09T14:00", (1226, 760), 226844, 8682, 20.50, (721, 254), 0.05518),
    ("gif", "2017-01-31T13:00", (640, 710), 128511, 27996, 19.77, (185, 235), 0.27169),
    ("nc", "2018-06-16T16:00", (512, 512), 0, 100068, 31.50, (258, 357), 1.19911),
]
# A longitude and latitude, and its cell: from the grids' definitions, and the Swiss origin in Bern.
PLACES = {
    "grib2": ((230.005, 54.995), (0, 0)),
    "tif": ((27, 60), (5731.3, 2785.8)),
    "pgm.gz": ((34.903, 69.005), (-0.5, 759.5)),
    "gif": ((7.43958, 46.95241), (279.5, 344.5)),
    "nc": ((144.752, -37.852), (256, 256)),
}


@pytest.mark.parametrize("row", OTHERS, ids=lambda row: row[0])
def test_other_services_are_read_ingested_and_nowcast_with_no_setting(command, radar_files, row):
    kind, time, shape, missing, wet, peak, cell, mean = row
    (path,) = radar_files.glob(f"other-services/*.{kind}")
    command("ingest", f"source={path}", "store=store", "workers=1")
    nowcast = raincast.predict("store", "persistence", steps=1)
    first = nowcast["precipitation_rate"].values[0]
    assert (first.shape, nowcast.forecast_reference_time) == (shape, np.datetime64(time))
    assert (np.isnan(first).sum(), (first >= 1).sum()) == (missing, wet)
    assert first[cell] == np.nanmax(first) == pytest.approx(peak, abs=0.005)
    assert np.nanmean(first, dtype=float) == pytest.approx(mean, abs=1e-5)
    place, expected = PLACES[kind]
    np.testing.assert_allclose(FrameStore("store").grid.locate(*place), expected, atol=0.2)
