import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import raincast
from raincast.archive.ingest import ingest
from raincast.radar.times import on_their_steps, time_in_name
from tests import made_up

END = np.datetime64("2021-06-01T12:10", "ns")
START = END - np.timedelta64(10, "m")
ONES = np.ones((1, 2, 2), np.float32)


def minutes(*offsets):
    return END + np.array(offsets, "timedelta64[m]")


def timeless(units="mm"):
    return made_up.cf_dataset(ONES, units=units).isel(time=0, drop=True)


@given(
    st.sampled_from([120, 150, 300, 360, 600, 900]),
    st.lists(st.integers(-5, 5), min_size=4, max_size=30),
    st.integers(0, 29),
)
def test_stamps_a_few_seconds_off_return_to_their_steps(step, jitter, gap):
    steps = np.delete(np.arange(len(jitter) + 1), gap % len(jitter))
    exact = np.datetime64("2021-06-01T12:00", "s") + step * steps
    np.testing.assert_array_equal(on_their_steps(exact + np.array(jitter)), exact)


def test_a_product_off_the_minute_or_under_a_minute_keeps_its_rhythm():
    start = np.datetime64("2021-06-01T12:00", "s")
    assert (
        np.diff(on_their_steps(start + np.array([38, 161, 277, 399]))).astype(int).tolist()
        == [120] * 3
    )
    np.testing.assert_array_equal(
        on_their_steps(start + 20 * np.arange(5)), start + 20 * np.arange(5)
    )


def test_jitter_changes_no_depth_store_or_nowcast(tmp_path, command):
    exact = made_up.times(6)
    late = exact + pd.to_timedelta([0, 3, -2, 1, 0, 4], "s")
    made_up.write_cf("a.nc", np.ones((6, 2, 2)), late, "mm")
    made_up.write_cf("again.nc", 12 * ONES, exact[1:2])
    ingest(["a.nc", "again.nc"], "store")
    for source in ("a.nc", "store"):
        field = raincast.read(source)
        np.testing.assert_array_equal(field.time, exact)
        assert (field == 12).all()
        nowcast = raincast.predict(source, "sparse", time=exact[-1], steps=1)
        assert nowcast.time[0] == made_up.times(7)[-1]


STATEMENTS = {
    "two variables": lambda d: d.assign(valid_time=END, start_time=START),
    "the other order": lambda d: d.assign(start_time=START, valid_time=END),
    "time is the start": lambda d: d.assign(time=START, end_time=END),
    "long names": lambda d: d.assign(
        a=((), END, {"long_name": "End"}), b=((), START, {"long_name": "Start of the sum"})
    ),
    "an axis beside it": lambda d: d.assign(
        time_bnds=(("time", "two"), [[END, START]]), time=[START]
    ),
    "attributes": lambda d: d.assign_attrs(
        time_coverage_end="2021-06-01T12:10:00Z",
        date_created="2024-01-01T00:00:00Z",
        time_coverage_start="2021-06-01T14:00:00+02:00",
    ),
    "attributes and a variable": lambda d: d.assign(time=END).assign_attrs(
        start_time="20210601120001", end_time="20210601121000"
    ),
}


@pytest.mark.parametrize("statement", STATEMENTS)
def test_the_end_and_the_period_are_found_however_they_are_stated(tmp_path, statement):
    STATEMENTS[statement](timeless()).to_netcdf(path := tmp_path / "199901010000.nc")
    field = raincast.read(path)
    assert (field.time[0], field.step_min, field[0, 0, 0]) == (END, 10, 6)
    assert raincast.read(path, step_min=10).equals(field)
    with pytest.raises(raincast.RaincastError, match="rain of 10 min, but step_min is 5"):
        raincast.read(path, step_min=5)


def test_attributes_of_a_longer_run_do_not_outweigh_the_frames_own_time(tmp_path):
    whole_day = {"time_coverage_start": "2021-06-01T00:00", "time_coverage_end": "2021-06-02T00:00"}
    timeless().assign(time=END).assign_attrs(whole_day).to_netcdf(tmp_path / "a")
    assert raincast.read(tmp_path / "a", step_min=5).time[0] == END


@pytest.mark.parametrize(
    "name",
    [
        "x_202106011210.nc",
        "2_20210601_121000.a.nc",
        "2021-06-01T12:10.tif",
        "RAD210601121000.png",
        "S_20210601T121000Z.nc",
    ],
)
def test_times_in_names(name):
    assert time_in_name(f"199901010000/{name}") == (END, None)


def test_a_file_with_no_time_takes_the_setting_and_then_its_name(tmp_path):
    for name in ("9.nc", "10.nc"):
        made_up.cf_dataset(ONES * len(name)).isel(time=0, drop=True).to_netcdf(tmp_path / name)
    with pytest.raises(raincast.RaincastError, match="Set `start`"):
        raincast.read(tmp_path)
    field = raincast.read(tmp_path, start="2021-06-01T12:00", step_min=10)
    assert (field[:, 0, 0].values.tolist(), field.time[1]) == ([4, 5], END)
    timeless().to_netcdf(named := tmp_path / "sum_202106011200_202106011210.nc")
    assert (raincast.read(named).time[0], raincast.read(named)[0, 0, 0]) == (END, 6)


def test_a_scans_duration_is_not_the_step(tmp_path):
    for step in (0, 2, 4):
        made_up.write_odim(tmp_path / f"{step}.h5", ONES[0], step, quantity="DBZH")
    assert raincast.read(tmp_path).step_min == 10
    assert raincast.read(tmp_path / "0.h5", step_min=10).step_min == 10
    with h5py.File(tmp_path / "0.h5", "r+") as file:
        file["dataset1/data1/what"].attrs["quantity"] = "ACRR"
    with pytest.raises(raincast.RaincastError, match="rain of 5 min"):
        raincast.read(tmp_path / "0.h5", step_min=10)


@pytest.mark.parametrize("files", [1, 2])
def test_each_depth_has_its_own_period_when_the_step_changes(command, capsys, tmp_path, files):
    times = minutes(*range(0, 80, 10), *range(75, 120, 5), *range(130, 170, 5))
    depths = np.where(np.arange(len(times)) < 8, 1, 0.5)[:, None, None] * np.ones((2, 2))
    (tmp_path / "rain").mkdir()
    for number, part in enumerate([slice(None)] if files == 1 else [slice(8), slice(8, None)]):
        made_up.write_cf(f"rain/{number}.nc", depths[part], times[part], "mm")
    if files == 1:  # in which the first steps may as well be lost frames
        with pytest.raises(raincast.RaincastError, match="split the file"):
            raincast.read("rain")
        return
    assert np.unique(raincast.read("rain")).tolist() == [6]
    command("describe", "data=radar", "data.path=rain")
    output = capsys.readouterr().out
    assert "every 10 min from 2021-06-01 12:10 to 2021-06-01 13:20: not used" in output
    assert "every 5 min from 2021-06-01 13:25 to 2021-06-01 14:55: used" in output
    assert "1 gaps, with 2 frames missing" in output


@pytest.mark.parametrize("lost", [(4, 6, 8), (1, 3, 5), range(9, 30, 2)])
def test_lost_frames_do_not_change_the_period_of_a_depth(tmp_path, lost):
    times = minutes(*(5 * number for number in range(31) if number not in lost))
    depths = np.ones((len(times), 2, 2))
    field = raincast.read(made_up.write_cf(tmp_path / "a", depths, times, "mm"))
    assert np.unique(field).tolist() == [12]


def test_bounds_of_different_lengths_each_count(tmp_path):
    dataset = made_up.cf_dataset(np.ones((2, 2, 2)), minutes(0, 5), "mm")
    dataset["time_bnds"] = xr.DataArray([minutes(-10, 0), minutes(0, 5)], dims=("time", "two"))
    dataset.to_netcdf(tmp_path / "a")
    assert raincast.read(tmp_path / "a")[:, 0, 0].values.tolist() == [6, 12]
