import h5py
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import raincast
from raincast.radar.formats.radolan import GRIDS, radolan_grid
from raincast.radar.units import parse_unit, scale_to_rate
from tests import made_up

RAIN = np.arange(24, dtype=np.float32).reshape(2, 3, 4)


def test_radolan_flags_orientation_and_exact_thresholds(tmp_path):
    (tmp_path / "a").write_bytes(made_up.radolan([[125, 0x29C4, 0x8000 + 10, 35]]))
    field = raincast.read(tmp_path / "a")
    np.testing.assert_array_equal(field[0, -1, :5], np.float32([15, np.nan, 1.2, 4.2, 0]))
    assert (field.step_min, field.cell_km, field.time[0]) == (5, 1, made_up.START)


@pytest.mark.parametrize(("zr", "rate"), [(None, (1e4 / 256) ** (1 / 1.42)), ((100, 2), 10)])
def test_radolan_reflectivity_follows_the_relation(tmp_path, zr, rate):
    (tmp_path / "a").write_bytes(made_up.radolan([[145, 249, 250]], product="RX"))  # 40 dBZ
    row = raincast.read(tmp_path / "a", zr=zr)[0, -1, :3]
    np.testing.assert_allclose(row, [rate, np.nan, np.nan], rtol=1e-6)


def test_a_radolan_forecast_is_refused(tmp_path):
    (tmp_path / "a").write_bytes(made_up.radolan([[1]], product="RV", lead_min=0))
    with pytest.raises(raincast.RaincastError, match="it is a forecast"):
        raincast.read(tmp_path / "a")


@pytest.mark.parametrize("level", ["dataset1/data1/what", "dataset1/what", "what"])
@pytest.mark.parametrize(("quantity", "rate"), [("RATE", 23), ("ACRR", 276), ("DBZH", 0.9985)])
def test_odim_attributes_are_inherited(tmp_path, level, quantity, rate):
    what = {"quantity": quantity, "gain": 0.5, "offset": 3, "nodata": 255, "undetect": 0}
    path = made_up.write_odim(tmp_path / "a", np.uint8([[40, 255], [0, 40]]), level=level, **what)
    np.testing.assert_allclose(raincast.read(path)[0], [[rate, np.nan], [0, rate]], rtol=1e-4)


def test_odim_without_gain_or_offset_is_read_as_stored_at_cell_centres(tmp_path):
    field = raincast.read(made_up.write_odim(tmp_path / "a", RAIN[0]))
    np.testing.assert_array_equal(field[0], RAIN[0])
    np.testing.assert_allclose([field.x[0], field.y[0]], [500, -500], atol=1e-3)


def test_odim_with_two_candidates_asks_which(tmp_path):
    with h5py.File(path := made_up.write_odim(tmp_path / "a", RAIN[0]), "r+") as file:
        file.copy("dataset1", "dataset2")
        file["dataset2/data1/data"][...] = RAIN[1]
    with pytest.raises(raincast.RaincastError, match="`variable`"):
        raincast.read(path)
    np.testing.assert_array_equal(raincast.read(path, variable="dataset2/data1")[0], RAIN[1])


@pytest.mark.parametrize(
    ("parameter", "formula", "expected"),
    [
        ("ACCUMULATED_PRECIPITATION_[MM]", "GEO=0.01*PV+0.0", [np.nan, 13.2, np.nan]),
        ("REFLECTIVITY_[DBZ]", "GEO = 0.500000 * PV + -32.000000", [0, 0.9985, np.nan]),
    ],
)
def test_knmi_follows_its_calibration(tmp_path, parameter, formula, expected):
    groups = {
        "image1": {"image_geo_parameter": parameter},
        "image1/calibration": {
            "calibration_formulas": formula,
            "calibration_missing_data": [0],
            "calibration_out_of_image": [255],
        },
        "overview": {
            "product_datetime_start": "31-DEC-2019;23:55:00.000",
            "product_datetime_end": "01-JAN-2020;00:00:00.000",
        },
        "geographic": {
            "geo_pixel_size_x": [1.0],
            "geo_pixel_size_y": [-1.0],
            "geo_column_offset": [0.0],
            "geo_row_offset": [3650.0],
        },
        "geographic/map_projection": {"projection_proj4_params": "+proj=stere +lat_0=90 +a=6378.1"},
    }
    with h5py.File(tmp_path / "a", "w") as file:
        file["image1/image_data"] = np.uint8([[0, 110, 255]])
        for name, attributes in groups.items():
            file.require_group(name).attrs.update(attributes)
    field = raincast.read(tmp_path / "a")
    np.testing.assert_allclose(field[0, 0], expected, rtol=1e-4)
    assert (field.time[0], field.y[0]) == (pd.Timestamp("2020-01-01"), -3650500)


SPELLINGS = {
    "plain": lambda d: d,
    "south first": lambda d: d.isel(y=slice(None, None, -1)),
    "east first": lambda d: d.isel(x=slice(None, None, -1)),
    "newest first": lambda d: d.isel(time=[1, 0]),
    "transposed": lambda d: d.transpose("x", "y", "time"),
    "renamed": lambda d: d.rename(rain="RR", time="t", y="north", x="east"),
    "one level": lambda d: d.expand_dims("height", 1),
    "km": lambda d: d.assign_coords({a: (a, d[a].values / 1e3, {"units": "km"}) for a in "xy"}),
    "depth": lambda d: d.assign(rain=(d.rain / 12).assign_attrs(units="kg m-2")),
    "flux": lambda d: d.assign(rain=(d.rain / 3600).assign_attrs(units="kg m-2 s-1")),
    "with quality": lambda d: d.assign(quality=(d.rain.dims, RAIN * 0)),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "zarr"])
def test_cf_is_the_same_however_it_is_spelt(tmp_path, spelling, kind):
    dataset = SPELLINGS[spelling](made_up.cf_dataset(RAIN))
    if kind == "zarr":
        dataset.to_zarr(tmp_path / "a", consolidated=False)
    else:
        dataset.to_netcdf(tmp_path / "a", format=kind)
    field = raincast.read(tmp_path)
    np.testing.assert_array_equal(field, RAIN)
    np.testing.assert_array_equal(field.y, [0, -1000, -2000])
    np.testing.assert_array_equal(field.time, made_up.times(2))


def test_cf_bounds_give_the_end_and_length_of_the_interval(tmp_path):
    dataset = made_up.cf_dataset(RAIN[:1], units="mm")
    dataset["edges"] = (("time", "two"), [made_up.times(3)[::2]])
    dataset.time.attrs["bounds"] = "edges"
    dataset.to_netcdf(tmp_path / "a", encoding={"time": {"units": "minutes since 2020-01-01"}})
    field = raincast.read(tmp_path / "a")
    np.testing.assert_array_equal(field, RAIN[:1] * 6)
    assert field.time[0] == made_up.times(3)[-1]


def test_a_latitude_longitude_grid_keeps_its_degrees(tmp_path):
    coordinates = {
        "time": made_up.times(2),
        "lat": [50, 50.01, 50.02],
        "lon": [7, 7.01, 7.02, 7.03],
    }
    xr.DataArray(RAIN, coordinates, name="r", attrs={"units": "mm/h"}).to_netcdf(tmp_path / "a")
    field = raincast.read(tmp_path / "a")
    assert (field.y[0], field[0, 0, 0], field.cell_km) == (50.02, 8, pytest.approx(1.11, 0.01))


@pytest.mark.parametrize(
    ("change", "setting"),
    [
        (lambda d: d.assign(rain=d.rain.assign_attrs(units="counts")), "unit"),
        (lambda d: d.assign(rain=d.rain.assign_attrs(units="mm")).isel(time=[0]), "step_min"),
        (lambda d: d.assign(more=d.rain), "variable"),
        (lambda d: d.drop_vars(["x", "y"]), "row0"),
    ],
)
def test_an_ambiguous_file_names_the_setting_that_decides(tmp_path, change, setting):
    change(made_up.cf_dataset(RAIN)).to_netcdf(tmp_path / "odd.nc")
    with pytest.raises(raincast.RaincastError, match=rf"odd\.nc.*Set `{setting}`"):
        raincast.read(tmp_path / "odd.nc")


def test_rydl_is_depth_with_row_0_south(tmp_path):
    frame = np.zeros((900, 900), np.float32)
    frame[0, 1] = 0.35
    with h5py.File(tmp_path / "a", "w") as file:
        for name in ("201605230200", "201605230215"):
            file.create_dataset(name, data=frame, compression="gzip")
    field = raincast.read(tmp_path / "a")
    assert (field.values[1, -1, 1], field.step_min) == (np.float32(4.2), 5)


@pytest.mark.parametrize("save", [np.save, np.savez_compressed])
def test_numpy_files_need_and_follow_the_settings(tmp_path, save):
    with (tmp_path / "a").open("wb") as file:
        save(file, RAIN)
    with pytest.raises(raincast.RaincastError, match=r"`unit`.*`row0`.*`cell_km`.*`start`"):
        raincast.read(tmp_path / "a")
    given = {"unit": "mm", "row0": "south", "cell_km": 2}
    field = raincast.read(tmp_path / "a", **given, start="2020-06-01T14:00+02:00", step_min=10)
    np.testing.assert_array_equal(field, RAIN[:, ::-1] * 6)
    assert raincast.read(tmp_path / "a", **given, times=made_up.times(3)[::2]).equals(field)


@pytest.mark.parametrize(
    ("text", "factor"),
    [
        ("mm/h", 1),
        ("mm hr-1", 1),
        ("kg m**-2 s**-1", 3600),
        ("mm/5min", 12),
        ("m s-1", 3.6e6),
        ("mm 5min-1", 12),
        ("millimeters/hour", 1),
        ("Millimetres per hour", 1),
        ("0.1 mm h⁻¹", 0.1),
        ("kg m-2 10min-1", 6),
        ("inches/hr", 25.4),
    ],
)
def test_rate_units(text, factor):
    assert parse_unit(text) == ("rate", factor)


@given(st.integers(0, 4095), st.sampled_from(["f4", "f8"]))
def test_stored_depths_reach_their_decimal_rate_exactly(hundredths, dtype):
    rate = scale_to_rate(np.array([hundredths * 0.01], dtype), 12)
    assert rate[0] == np.float32(f"{hundredths * 12}e-2")


def test_depth_units():
    assert parse_unit("1/100 mm") == parse_unit("0.01mm") == ("depth", 0.01)
    assert [parse_unit(text) for text in ("1", "100", "0 mm", "mm/0min", "K")] == [None] * 5


@pytest.mark.parametrize("product", ["RY", "RX", "WN"])
def test_every_radolan_code_means_what_it_does_to_wradlib(tmp_path, product):
    from wradlib.io import read_radolan_composite

    codes = np.arange(256 if product == "RX" else 1 << 16).reshape(-1, 256)
    (tmp_path / "a").write_bytes(made_up.radolan(codes, product=product))
    values, header = read_radolan_composite(str(tmp_path / "a"), missing=np.nan)
    expected = values * 12
    if product != "RY":
        values.flat[header["cluttermask"]] = np.nan
        expected = (10 ** ((values / 2 - 32.5) / 10) / 256) ** (1 / 1.42)
    expected[expected > 2000] = np.nan
    np.testing.assert_allclose(raincast.read(tmp_path / "a")[0, ::-1], expected, rtol=1e-6)


@pytest.mark.parametrize("shape", [shape for shape in GRIDS if shape != (4800, 4400)])
@pytest.mark.parametrize("wgs84", [False, True])
def test_radolan_grids_are_wradlibs(shape, wgs84):
    from wradlib.georef import get_radolan_coordinates

    grid = radolan_grid(*shape, wgs84=wgs84)
    x, y = get_radolan_coordinates(*shape, mode="center", crs=pyproj.CRS(grid.crs))
    np.testing.assert_allclose(
        [*grid.x, *grid.y], [*x[: shape[1]], *y[: shape[0]][::-1]], atol=1e-3
    )


@pytest.mark.parametrize(
    ("product", "tokens", "hours"),
    [("RY", b"INT   5ZZ 001", 1 / 12), ("W1", b"INT1008", 168), ("W2", b"INT  14U1", 336)],
)
def test_radolan_sums_and_new_tokens(tmp_path, product, tokens, hours):
    content = made_up.radolan([[4032]], product=product).replace(b"INT   5", tokens)
    (tmp_path / "a").write_bytes(content)
    assert raincast.read(tmp_path / "a")[0, -1, 0] == pytest.approx(40.32 / hours)


def test_odim_names_its_quantity_anywhere_or_takes_the_unit(tmp_path):
    with h5py.File(path := made_up.write_odim(tmp_path / "a", RAIN[0] + 23), "r+") as file:
        del file["dataset1/data1/what"]
    with pytest.raises(raincast.RaincastError, match="set `unit`"):
        raincast.read(path)
    assert raincast.read(path, unit="mm/h")[0, 0, 0] == 23
    for group, key in (("what", "product"), ("dataset1/data1", "quantity")):
        with h5py.File(path, "r+") as file:
            file["what"].attrs["product"] = "COMP"
            file[group].attrs[key] = np.bytes_("DBZH")
        assert raincast.read(path)[0, 0, 0] == pytest.approx(0.9985, 1e-4)


def test_polar_data_is_called_polar(tmp_path):
    xr.DataArray(RAIN[0], dims=("time", "range"), name="z", attrs={"units": "dBZ"}).to_netcdf(
        tmp_path / "a"
    )
    with h5py.File(tmp_path / "b", "w") as file:
        file["scan1/scan_Z_data"] = RAIN[0]
    made_up.write_odim(tmp_path / "c", RAIN[0], level="what", object="PVOL")
    for name in "abc":
        with pytest.raises(raincast.RaincastError, match="polar scans"):
            raincast.read(tmp_path / name)
