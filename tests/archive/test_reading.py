import netCDF4
import numpy as np
import pytest
import xarray as xr

import raincast
from raincast.archive.ingest import ingest
from raincast.data import RadarDataModule
from raincast.radar.options import ReadOptions
from tests import made_up

RAIN = np.arange(2 * 10 * 20, dtype=np.float32).reshape(2, 10, 20)


@pytest.mark.parametrize("box", [(40.15, -109.55, 40.45, -109.25), (40.15, 250.45, 40.45, 250.75)])
@pytest.mark.parametrize("west", [250, -110])
def test_a_box_takes_the_same_cells_everywhere_in_either_convention(tmp_path, box, west):
    axes = {
        "time": made_up.times(2),
        "lat": 40.9 - np.arange(10) / 10,
        "lon": west + np.arange(20) / 10,
    }
    xr.DataArray(RAIN, axes, name="r", attrs={"units": "mm/h"}).to_netcdf(file := tmp_path / "a.nc")
    ingest(file, tmp_path / "cut", ReadOptions(box=box))
    ingest(file, whole := tmp_path / "whole")
    fields = [raincast.read(tmp_path / "cut")[1]]
    for source in (file, whole):
        nowcast = raincast.predict(source, "persistence", overrides=[f"read.box={list(box)}"])
        fields += [raincast.read(source, box=box)[1], nowcast["precipitation_rate"][0]]
        fields.append(RadarDataModule(source, read={"box": box}).first.store.read([1])[0])
    for field in fields:
        np.testing.assert_array_equal(field, RAIN[1, 5:8, 5:8])
    with pytest.raises(raincast.RaincastError, match="outside the grid"):
        raincast.read(file, box=(10, 10, 11, 11))


def test_longitudes_may_cross_the_meridian(tmp_path):
    axes = {
        "time": made_up.times(2),
        "lat": 50.0 - np.arange(10),
        "lon": (350.0 + np.arange(20)) % 360,
    }
    xr.DataArray(RAIN, axes, name="r", attrs={"units": "mm/h"}).to_netcdf(tmp_path / "a.nc")
    assert raincast.read(tmp_path / "a.nc", box=(49.9, -1, 50, 1))[0, 0].values.tolist() == [
        9,
        10,
        11,
    ]


def test_what_cannot_fit_is_refused_at_once_and_still_nowcast(tmp_path):
    axes = made_up.cf_dataset(np.zeros((1, 2000, 2000), np.float32)).drop_vars(["rain", "time"])
    axes.assign_coords(time=made_up.times(100_000)).to_netcdf(path := tmp_path / "vast.nc")
    with netCDF4.Dataset(path, "a") as file:
        rain = file.createVariable(
            "rain", "f4", ("time", "y", "x"), zlib=True, chunksizes=(1, 2000, 2000)
        )
        rain.units, rain[-1] = "mm/h", 3
    with pytest.raises(
        raincast.RaincastError, match=r"100,000 frames.*1\.6e\+03 GB.*raincast ingest"
    ):
        raincast.read(path)
    assert (raincast.predict(path, "persistence", steps=1)["precipitation_rate"] == 3).all()


def test_a_glob_works_inside_a_folder_with_brackets(tmp_path):
    made_up.odim_folder(tmp_path / "rain [2021]", RAIN)
    assert len(raincast.read(f"{tmp_path}/rain [2021]/*.h5")) == 2
