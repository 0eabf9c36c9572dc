import netCDF4
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import raincast
from raincast.archive.ingest import ingest
from raincast.archive.store import FrameStore
from raincast.motion.flow import OpticalFlow
from tests import made_up

MARKS = {
    "_FillValue": 7,
    "missing_value": [8, 9],
    "valid_min": 2,
    "valid_max": 90,
    "valid_range": [3, 50],
}


@given(
    st.sampled_from(["i1", "u1", "i2", "u2", "i4", "f4", "f8"]),
    st.sets(st.sampled_from(list(MARKS))),
    st.booleans(),
    st.sampled_from(["NETCDF4", "NETCDF3_CLASSIC"]),
)
def test_netcdf_is_missing_wherever_netcdf4_masks(tmp_path_factory, kind, marks, packed, layout):
    path = tmp_path_factory.mktemp("masks") / "a.nc"
    made_up.cf_dataset(np.zeros((1, 10, 10))).drop_vars("rain").to_netcdf(
        path, format="NETCDF4" if kind[0] == "u" else layout
    )
    with netCDF4.Dataset(path, "a") as file:
        fill = MARKS["_FillValue"] if "_FillValue" in marks else None
        rain = file.createVariable("rain", kind, ("time", "y", "x"), fill_value=fill)
        rain[0, :9] = np.arange(100).reshape(10, 10)[[*range(8), 9]]  # the last row stays unwritten
        rain.setncatts({key: np.array(MARKS[key], kind) for key in marks - {"_FillValue"}})
        rain.setncatts(
            {"units": "mm/h"} | ({"scale_factor": 0.5, "add_offset": 1.0} if packed else {})
        )
    with netCDF4.Dataset(path) as file:
        expected = file["rain"][:].astype(np.float32).filled(np.nan)
    assert np.isnan(expected[0, 9]).all() or kind[1] == "1"
    expected[expected < 0] = np.nan
    np.testing.assert_array_equal(raincast.read(path), expected)


def test_codes_below_any_echo_are_missing_and_weak_echoes_are_not(tmp_path):
    dbz = np.float32([[[-9999, -999, -327.68, -99], [-64, -32, -np.inf, 23]]])
    rate = raincast.read(made_up.write_cf(tmp_path / "a", dbz, units="dBZ"))
    np.testing.assert_allclose(rate[0], [[np.nan] * 4, [0, 0, 0, 0.9985]], atol=1e-3)


@pytest.mark.parametrize(
    ("units", "code"), [("mm/h", 9999), ("mm", 655.35), ("dBZ", 95.5), ("mm/h", 1e20)]
)
def test_an_impossible_rate_is_missing_with_a_warning(tmp_path, caplog, units, code):
    values = np.ones((2, 2, 2), np.float32)
    values[0, 0, 0] = code
    ingest(made_up.write_cf(tmp_path / "a", values, units=units), tmp_path / "store")
    assert np.isnan(raincast.read(tmp_path / "store")).sum() == 1
    assert FrameStore(tmp_path / "store").records["mean"].max() <= 12
    assert "1 values above 2000 mm/h" in caplog.text


def test_a_model_takes_no_impossible_rate_for_rain(caplog):
    forecast = raincast.load("persistence").nowcast(np.float32([[[9999, 1205]]]), 1)
    np.testing.assert_array_equal(forecast, [[[np.nan, 1205]]])
    assert "taken as no data" in caplog.text


@given(st.integers(0, 10_000))
def test_a_mask_means_what_nan_does(seed):
    from raincast import metrics

    frames = made_up.showers(2, (32, 32), seed=seed)
    hidden = np.random.default_rng(seed).random(frames.shape) < 0.1
    masked, plain = (
        np.ma.array(np.where(hidden, 99, frames), mask=hidden),
        np.where(hidden, np.nan, frames),
    )
    for use in (
        OpticalFlow(),
        raincast.load("dense").nowcast,
        lambda x: raincast.load("dense").nowcast(list(x)),
    ):
        np.testing.assert_array_equal(use(masked), use(plain))
    for kind in (metrics.MAE, metrics.CSI, metrics.FSS, metrics.Accumulated):
        tables = []
        for observed in (masked, plain):
            metric = kind(minutes=10) if kind is metrics.Accumulated else kind(steps=2)
            metric.update(frames[None, ::-1], observed[None])
            tables.append(metric.table()["value"])
        np.testing.assert_array_equal(*tables)
