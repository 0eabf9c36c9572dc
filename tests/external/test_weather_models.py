"""Weather models' files as their providers lay them out. ecCodes writes the GRIB."""

import bz2
import os
from itertools import pairwise
from pathlib import Path

import eccodes
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import raincast
from raincast.external import forecast_fields
from raincast.external.stored_field import Reading
from raincast.external.weather_model import RunError, WeatherModel
from raincast.radar.formats import grib
from raincast.radar.grid import Grid
from raincast.radar.labelled import Labelled
from raincast.radar.options import ReadOptions
from tests import made_up

HOUR = np.timedelta64(1, "h")
HOURLY = made_up.showers(12, (31, 16), (5, 3), seed=1) / 4
TOTALS = np.concatenate([0 * HOURLY[:1], HOURLY.cumsum(axis=0)])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("runs").mkdir()


def message(values, sample="regular_ll_sfc_grib2", **keys):
    written = eccodes.GRIBMessage(eccodes.codes_grib_new_from_samples(sample))
    written.set({"dataDate": 20200601, "dataTime": 1200, "bitsPerValue": 16}, check_values=False)
    written.set(keys, check_values=False)
    written.set_array("values", np.ravel(values).astype(float))
    return written.get_buffer()


def total(values, first, last, number=8, centre="kwbc", **keys):
    labels = {"productDefinitionTemplateNumber": 8, "parameterCategory": 1}
    labels |= {"parameterNumber": number, "typeOfStatisticalProcessing": 1, **keys}
    return message(values, centre=centre, **labels, stepRange=f"{first}-{last}")


def since(hour, first, **keys):
    return total(TOTALS[hour] - TOTALS[first], first, hour, **keys)


def rate(hour):
    return message(HOURLY[hour - 1] / 3600, parameterCategory=1, parameterNumber=7, step=hour)


WARMTH = message(290 + HOURLY[0], step=1)
LAYOUTS = {
    "ICON": lambda h: bz2.compress(since(h, 0, number=52, centre="edzw")),
    "AROME": lambda h: since(h, 0, number=52, centre="lfpw", packingType="grid_ccsds"),
    "IFS": lambda h: WARMTH + total(TOTALS[h] / 1e3, 0, h, 193, "ecmf", localTablesVersion=1),
    "IFS in GRIB1": lambda h: message(TOTALS[h] / 1e3, "regular_ll_sfc_grib1", paramId=228, step=h),
    "GFS": lambda h: rate(h) + since(h, (h - 1) // 6 * 6) + since(h, 0),
    "buckets alone": lambda h: since(h, (h - 1) // 6 * 6),
    "HRRR": lambda h: since(h, 0) + WARMTH + since(h, h - 1),
    "rates": rate,
}


def write_run(layout):
    for hour in range(1, 13):
        Path(f"runs/{hour:02}.grib").write_bytes(LAYOUTS[layout](hour))
    Path("runs/warmth.grib").write_bytes(WARMTH)


def write_bare(totals, first=1, path="run.nc"):
    """Write hourly totals as cfgrib does, with no time bounds, and beside other fields."""
    axes = ("step", "latitude", "longitude")
    fields = {name: (axes, totals / n, {"units": "kg m**-2"}) for n, name in ((1, "tp"), (2, "cp"))}
    steps = pd.to_timedelta(first + np.arange(len(totals)), "h")
    xr.Dataset(
        fields,
        {
            "time": ((), made_up.times(1)[0], {"standard_name": "forecast_reference_time"}),
            "step": ("step", steps, {"standard_name": "forecast_period"}),
            "latitude": ("latitude", 60 - np.arange(31.0), {"units": "degrees_north"}),
            "longitude": ("longitude", np.arange(16.0), {"units": "degrees_east"}),
        },
    ).to_netcdf(path)
    return path


def own_grid(path, **options):
    """A weather model on its own grid."""
    reading = Reading(ReadOptions(), ReadOptions(), Grid(2, 2, 1, 1), 300)
    grid = next(forecast_fields.listed(path, reading)).grid
    return WeatherModel(path, grid, ReadOptions(**options), max_age_min=1e4)


def hourly(path, hours, **options):
    runs = own_grid(path, **options)
    edges = min(runs.fields) + HOUR * np.arange(hours + 1)
    run = runs.run_at(edges[0], edges[0], edges[-1])
    return np.array([run.rates(*period) for period in pairwise(edges)])


@pytest.mark.parametrize(
    ("name", "shape", "totals"),
    [("arome", (227, 315), [0.1567, 0.1956]), ("arpege", (58, 80), [0.0759, 0.1057])],
)
@pytest.mark.parametrize("converted", [False, True])
def test_real_grib1_has_its_totals(weather_model_files, name, shape, totals, converted):
    path = weather_model_files / f"{name}_PRECIP_NW_20180501000000.grib"
    if converted:
        xr.load_dataset(path, engine="cfgrib", indexpath="").to_netcdf(path := "run.nc")
    rates = hourly(path, 13)
    assert rates.shape == (13, 1, *shape)
    np.testing.assert_allclose(rates.mean(axis=(1, 2, 3)).cumsum()[-2:], totals, atol=3e-4)


def test_real_netcdf_has_its_members_and_totals(weather_model_files):
    path = weather_model_files / "mogreps-uk-20251217T0000Z.nc"
    expected = xr.load_dataset(path, decode_timedelta=False)["lwe_precipitation_rate"].values
    np.testing.assert_allclose(hourly(path, 9)[2::3], expected[:, :, ::-1])
    runs = own_grid(weather_model_files / "nam.nc")
    periods = [(x.valid - 3 * HOUR, x.valid) for fields in runs.fields.values() for x in fields]
    totals = 3 * np.array([runs.run_at(period[0], *period).rates(*period) for period in periods])
    assert (totals.mean(), totals.max()) == pytest.approx((0.536, 19.875), abs=1e-3)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_providers_layout_gives_the_hourly_rain(layout):
    write_run(layout)
    np.testing.assert_allclose(hourly("runs", 12)[:, 0], HOURLY, atol=5e-3)


@given(st.sampled_from([1, 3, 6, 99]), st.integers(0, 999), st.booleans())
@settings(derandomize=True, max_examples=30, deadline=None)
def test_totals_with_no_periods_are_told_by_the_whole_field(tmp_path_factory, bucket, seed, early):
    rain = made_up.showers(12, (31, 16), (5, 3), seed=seed) / 4
    totals = np.array([rain[hour - hour % bucket : hour + 1].sum(axis=0) for hour in range(12)])
    if early and bucket == 99:  # rain from before the run's start
        totals = np.concatenate([0 * totals[:1], totals]) + 5
    totals += np.random.default_rng(seed).uniform(-0.02, 0.02, totals.shape)
    path = write_bare(totals, 13 - len(totals), tmp_path_factory.mktemp("run") / "run.nc")
    np.testing.assert_allclose(hourly(path, 12)[:, 0], rain, atol=0.041)


def test_totals_that_start_again_at_an_odd_time_need_their_setting():
    write_bare(np.concatenate([HOURLY[:7].cumsum(axis=0), HOURLY[7:].cumsum(axis=0)]))
    with pytest.raises(RunError, match="reset_min"):
        hourly("run.nc", 12)
    np.testing.assert_allclose(hourly("run.nc", 12, reset_min=420)[:, 0], HOURLY, atol=1e-4)


def test_only_the_needed_messages_are_decoded_and_old_files_are_not_opened(monkeypatch):
    write_run("HRRR")
    Path("runs/old.grib").write_bytes(since(1, 0, dataDate=20200501))
    os.utime("runs/old.grib", (0, pd.Timestamp("2020-05-01 15:00").timestamp()))
    grid, start, decoded = own_grid("runs").grid, np.datetime64("2020-06-01T12:00:00"), []
    values_of = grib.values_of
    monkeypatch.setattr(grib, "values_of", lambda x: decoded.append(x) or values_of(x))
    runs = WeatherModel("runs", grid, ReadOptions(), since=start - 24 * HOUR)
    assert list(runs.fields) == [start]
    period = (start + 4 * HOUR, start + 5 * HOUR)
    run = runs.run_at(start, *period)
    decoded.clear()
    run.rates(*period)
    assert decoded == [since(5, 4)]


def test_a_run_whose_later_hour_is_wrong_leaves_the_plain_nowcast():
    for hour in range(1, 5):
        Path(f"runs/{hour}.grib").write_bytes(total(np.full(496, 9 * (hour < 3)), 0, hour))
    made_up.write_cf("rain.nc", rain := made_up.showers(7, (32, 40), (1, 0)))
    nowcast = raincast.predict("rain.nc", "persistence", steps=36, blend="runs")
    assert "periods must be wrong" in nowcast.attrs["warning"]
    np.testing.assert_allclose(nowcast["precipitation_rate"][-1], rain[-1], atol=1e-4)


LAMBERT = {"gridDefinitionTemplateNumber": 30, "Nx": 16, "Ny": 31, "shapeOfTheEarth": 6}
LAMBERT |= {"latitudeOfFirstGridPoint": 21138123, "longitudeOfFirstGridPoint": 237280472}
LAMBERT |= {"LaD": 38500000, "Latin1": 38500000, "Latin2": 38500000, "LoV": 262500000}
LAMBERT |= {"Dx": 3000000, "Dy": 3000000, "jScansPositively": 1}
ROTATED = {"latitudeOfSouthernPoleInDegrees": -40.0, "longitudeOfSouthernPoleInDegrees": 10.0}
NORTHWARD = {"latitudeOfFirstGridPoint": 0, "latitudeOfLastGridPoint": 60_000_000}
POLAR = {"Dx": 5_000_000, "Dy": 5_000_000, "jScansPositively": 1}


@pytest.mark.parametrize(
    ("sample", "keys"),
    [
        ("regular_ll_sfc_grib2", {"jScansPositively": 1, **NORTHWARD}),
        ("regular_ll_sfc_grib2", {"jPointsAreConsecutive": 1}),
        ("regular_ll_sfc_grib2", LAMBERT),
        ("rotated_ll_sfc_grib2", ROTATED),
        ("polar_stereographic_sfc_grib2", POLAR),
    ],
)
def test_each_value_lies_where_eccodes_puts_it(sample, keys):
    content = message(np.arange(496), sample, **keys, parameterCategory=1, parameterNumber=8)
    Path("a.grib").write_bytes(content)
    field = raincast.read("a.grib", step_min=60)
    written = eccodes.GRIBMessage(eccodes.codes_new_from_message(content))
    cells = Labelled(field).grid.locate(written["longitudes"], written["latitudes"])
    np.testing.assert_allclose(cells, cells.round(), atol=0.02)
    np.testing.assert_allclose(field.values[0, *cells.round().astype(int)], range(496), atol=0.02)


def test_a_valid_grid_that_cannot_be_used_is_not_called_corrupt():
    Path("a.grib").write_bytes(total(HOURLY[0], 0, 1, gridDefinitionTemplateNumber=101))
    with pytest.raises(raincast.RaincastError, match="unstructured_grid, is not supported"):
        raincast.read("a.grib")
