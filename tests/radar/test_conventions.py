"""Values, places and times mean what the library that owns each convention says they mean."""

from datetime import timedelta

import cftime
import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import raincast
from raincast.radar.grid import Grid
from tests import made_up

RAIN = made_up.showers(4, (12, 16))


def write_netcdf(path, codes, times=(0,), time_units="minutes since 2020-06-01", **attributes):
    with netCDF4.Dataset(path, "w") as file:
        axes = {"time": times, "y": -np.arange(codes.shape[1]), "x": np.arange(codes.shape[2])}
        for name, values in axes.items():
            file.createDimension(name, len(values))
            axis = file.createVariable(name, "f8", (name,))
            axis.units, axis[:] = time_units if name == "time" else "km", values
        fill = attributes.pop("_FillValue", None)
        rain = file.createVariable("rain", codes.dtype, tuple(axes), fill_value=fill)
        rain.set_auto_maskandscale(False)
        rain.setncatts({"units": "mm/h", **attributes})
        rain[:] = codes
    return path


@given(st.sampled_from(["i1", "i2", "u1", "u2", "i4"]), st.floats(5, 400), st.booleans())
def test_packed_rain_equals_netcdf4s_and_its_zeros_are_dry(tmp_path_factory, kind, peak, single):
    # Packed as NCO does: the offset is the middle of the range, so 0 has no exact code.
    rain, span = RAIN[:1] / RAIN[0].max() * peak, np.iinfo(kind)
    low, high = span.min + 2, min(span.max - 2, 2**20)
    low, real = max(low, -(2**20)), np.float32 if single else np.float64
    gain = real(peak / (high - low))
    offset = real(-low * float(gain))
    codes = np.rint((rain - offset) / gain).clip(low, high).astype(kind)
    codes[0, 0, 0] = span.max
    packing = {"scale_factor": gain, "add_offset": offset, "_FillValue": span.max}
    path = write_netcdf(tmp_path_factory.mktemp("packed") / "a.nc", codes, **packing)
    with netCDF4.Dataset(path) as file:
        expected = file["rain"][:].astype(float).filled(np.nan)
    read = raincast.read(path).values
    np.testing.assert_allclose(read, expected, atol=0.6 * gain, rtol=1e-5)
    assert np.isnan(read).sum() == 1
    assert np.nanmin(read) >= 0


@pytest.mark.parametrize("decoded", [True, False])
def test_a_packed_dataarray_nowcasts_like_its_file(tmp_path, decoded):
    codes = np.rint(RAIN * 100 - 30000).astype("i2")
    codes[:, 0, 0] = -32767
    packing = {"scale_factor": 0.01, "add_offset": 300.0, "_FillValue": -32767}
    path = write_netcdf(tmp_path / "a.nc", codes, (0, 5, 10, 15), **packing)
    with xr.open_dataset(path, mask_and_scale=decoded) as dataset:
        nowcast = raincast.load("persistence").nowcast(dataset["rain"], steps=1).values[0]
    expected = RAIN[-1].copy()
    expected[0, 0] = np.nan
    np.testing.assert_allclose(nowcast, expected, atol=1e-3)


def test_a_geotiffs_undetect_code_is_dry_and_its_nodata_is_missing(tmp_path):
    codes = np.array([[-8888000, -9999000], [2, 3]], "f4")
    place = {"crs": made_up.PROJECTION, "transform": rasterio.Affine(1e3, 0, 0, 0, -1e3, 0)}
    path = tmp_path / "rate_202006011200.tif"
    with rasterio.open(
        path, "w", "GTiff", 2, 2, 1, dtype="float32", nodata=-9999000, **place
    ) as file:
        file.write(codes, 1)
        file.update_tags(undetect="-8888000")
    np.testing.assert_array_equal(raincast.read(path, unit="mm/h")[0], [[0, np.nan], [2, 3]])


@given(st.integers(-12 * 4, 14 * 4), st.sampled_from([" {}", "{}"]), st.sampled_from([":", ""]))
def test_the_zone_in_time_units_is_cftimes(tmp_path_factory, quarters, spacing, colon):
    hours, minutes = divmod(abs(quarters) * 15, 60)
    zone = f"{'-' if quarters < 0 else '+'}{hours:02}{colon}{minutes:02}"
    units = "minutes since 2020-06-01 00:00:00" + spacing.format(zone)
    path = write_netcdf(tmp_path_factory.mktemp("zone") / "a.nc", RAIN[:2], (0, 5), units)
    expected = cftime.num2pydate([0, 5], units)
    assert expected[0] == pd.Timestamp("2020-06-01") - timedelta(minutes=15 * quarters)
    np.testing.assert_array_equal(raincast.read(path).time, pd.to_datetime(list(expected)))


@pytest.mark.parametrize(("zone", "utc"), [("CET", "11:00"), ("UTC+8", "04:00"), ("Z", "12:00")])
def test_a_named_zone_is_honoured(tmp_path, zone, utc):
    path = write_netcdf(tmp_path / "a.nc", RAIN[:1], (0,), f"minutes since 2020-06-01 12:00 {zone}")
    assert raincast.read(path).time[0] == np.datetime64(f"2020-06-01T{utc}")


def test_an_ambiguous_zone_is_refused(tmp_path):
    path = write_netcdf(tmp_path / "a.nc", RAIN[:1], (0,), "minutes since 2020-06-01 12:00 CST")
    with pytest.raises(raincast.RaincastError, match=r"CST.*ambiguous"):
        raincast.read(path)


@pytest.mark.parametrize("step_s", [100, 150, 330])
def test_an_even_step_stays_even(tmp_path, step_s):
    path = write_netcdf(tmp_path / "a.nc", RAIN, step_s * np.arange(4), "seconds since 2020-06-01")
    assert set(np.diff(raincast.read(path).time) / np.timedelta64(1, "s")) == {step_s}


def test_frames_from_the_future_give_a_warning():
    later = pd.Timestamp.now("UTC").tz_localize(None).ceil("5min") + pd.Timedelta(hours=2)
    frames = made_up.cf_dataset(RAIN, pd.date_range(later, periods=4, freq="5min"))["rain"]
    assert "future" in raincast.predict(frames, "persistence").attrs["warning"]


@pytest.mark.parametrize(
    ("crs", "longitude", "latitude"),
    [
        ("EPSG:27700", -1.5, 53.0),  # these three have datums of their own
        ("EPSG:28992", 5.2, 52.1),
        ("EPSG:21781", 8.2, 46.8),
        ("EPSG:27572", 2.5, 47.0),  # its prime meridian is that of Paris
    ],
)
def test_a_point_is_located_through_the_grids_whole_crs(tmp_path, crs, longitude, latitude):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(longitude, latitude)
    corner = rasterio.Affine(10, 0, x - 55, 0, -10, y + 35)  # cells of 10 m; the point is in (3, 5)
    path = tmp_path / "rate_202006011200.tif"
    with rasterio.open(path, "w", "GTiff", 16, 12, 1, crs, corner, "float32") as file:
        file.write(np.arange(12 * 16, dtype="f4").reshape(12, 16), 1)
    point = f"points={{here:[{latitude},{longitude}]}}"
    settings = [point, "read.unit=mm/h", "read.step_min=5"]
    raincast.predict(path, "persistence", steps=1, output=tmp_path / "n.nc", overrides=settings)
    table = pd.read_csv(tmp_path / "n.csv")
    assert table["rate_mm_h"].item() == 3 * 16 + 5
    assert table["time"].item() == "2020-06-01T12:05:00Z"


def test_a_rotated_pole_grid_lies_where_pyproj_puts_it():
    pole = {"grid_north_pole_latitude": 40, "grid_north_pole_longitude": -170}
    crs = pyproj.CRS.from_cf({"grid_mapping_name": "rotated_latitude_longitude", **pole})
    grid = Grid(12, 16, 0.02, 0.02, west=0.0, north=1.0, crs=crs.to_wkt())
    expected = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(0.0, 1.0)
    assert expected == pytest.approx((10, 51))
    np.testing.assert_allclose(np.ravel(grid.places(0, 0)), expected, atol=1e-6)
    np.testing.assert_allclose(np.ravel(grid.locate(*expected)), 0, atol=1e-4)
