import re
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.warp
import xarray as xr
from PIL import Image

import raincast
from tests import made_up
from tests.processes import finish, start, wait_for

RAIN = made_up.showers(8, (40, 50))
RAIN[:, :5] = np.nan


@pytest.fixture
def folder(tmp_path):
    return made_up.odim_folder(tmp_path / "frames", RAIN[:5])


def test_the_default_nowcast_has_rates_probabilities_a_series_and_an_animation(command, folder):
    extras = ("probabilities=true", "animation=true", "points={Here:[51.905,10.08]}")
    command("predict", f"source={folder}", "steps=3", *extras)
    nowcast = xr.load_dataset("nowcast.nc")
    rate = nowcast["precipitation_rate"]
    np.testing.assert_array_equal(rate, raincast.load("pretrained").nowcast(RAIN[:5], 3))
    np.testing.assert_array_equal(nowcast["time"], made_up.times(3, first=5))
    np.testing.assert_allclose(nowcast["precipitation_amount"], rate.values.sum(axis=0) / 12, 1e-6)
    assert nowcast["forecast_reference_time"] == made_up.times(5)[-1]
    assert nowcast["exceedance_probability"].isnull().any(["time", "threshold"]).sum() == 5 * 50
    assert "Stale data" in nowcast.attrs["warning"]
    # 0.095 degrees south and 0.08 east of the corner are 10.6 and 5.5 km.
    np.testing.assert_allclose(pd.read_csv("nowcast.csv")["rate_mm_h"], rate[:, 10, 5], atol=1e-3)
    assert Image.open("nowcast.gif").n_frames == 3


def test_a_threshold_model_writes_probabilities_alone(command, folder, small_training):
    command("train", *small_training, "loss=threshold", "run_dir=a")
    command("predict", f"source={folder}", "checkpoint=a/checkpoints/best.ckpt", "steps=3")
    assert set(xr.load_dataset("nowcast.nc")) == {"crs", "exceedance_probability"}


def test_an_earlier_time_ignores_later_frames(command, folder):
    command("predict", f"source={folder}", "model=persistence", "time=2020-06-01T12:10")
    np.testing.assert_array_equal(xr.load_dataset("nowcast.nc")["precipitation_rate"][0], RAIN[2])


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model=sparse", "jump from 2020-06-01 12:05 to 2020-06-01 12:15"),
        ("time=2020-06-01T12:10", "no frame for 2020-06-01 12:10"),
        ("time=2020-06-01T12:05", "needs 4 past frames and got 2"),
        ("points={a:[10,51.9]}", "outside the grid"),
        ("time=noon", "not a time"),
    ],
)
def test_a_gap_or_a_bad_request_writes_nothing(command, folder, override, message):
    (folder / "0002.h5").unlink()
    with pytest.raises(SystemExit, match=message):
        command("predict", f"source={folder}", override)
    assert not Path("nowcast.nc").exists()


def test_gdal_puts_the_nowcast_at_the_source_files_corners(command, radar_files):
    source = radar_files / "dwd-ry-odim-2025-06-04"
    command("predict", f"source={source}", "model=dense", "steps=2")
    with h5py.File(min(source.iterdir())) as file:
        where = dict(file["where"].attrs)
    with rasterio.open("netcdf:nowcast.nc:precipitation_rate") as raster:
        left, bottom, right, top = raster.bounds
        corners = rasterio.warp.transform(raster.crs, "EPSG:4326", [left, right], [top, bottom])
        np.testing.assert_array_equal(
            raster.read(), xr.load_dataset("nowcast.nc")["precipitation_rate"]
        )
    expected = [[where[f"{corner}_{axis}"] for corner in ("UL", "LR")] for axis in ("lon", "lat")]
    np.testing.assert_allclose(corners, expected, atol=1e-4)


def test_watching_survives_half_written_and_missing_frames(folder, tmp_path):
    watch = ("watch=true", "poll_s=0.05", "stop_after=3", "output='out/%H%M.nc'")
    process = start("predict", f"source={folder}", "model=dense", *watch, cwd=tmp_path)

    def has_said(words):
        wait_for(lambda: words in Path(process.log.name).read_text() or process.poll() is not None)

    has_said("1220.nc")
    whole = made_up.write_odim(tmp_path / "whole", RAIN[5], 5).read_bytes()
    (folder / "0005.h5").write_bytes(whole[:2000])
    has_said("0005.h5: it is truncated")
    (folder / "0005.h5").write_bytes(whole)
    has_said("1225.nc")
    made_up.write_odim(tmp_path / "whole", RAIN[7], 7).rename(folder / "0007.h5")
    log = finish(process)
    assert re.search(r"^20\d\d-.*Z Lost frames: 2020-06-01 12:30", log, re.MULTILINE)
    names = sorted(path.name for path in (tmp_path / "out").iterdir())
    assert names == ["1220.nc", "1225.nc", "1235.nc", "latest"]


@pytest.fixture
def dwd(tmp_path, monkeypatch):
    """A stand-in for DWD's server. It serves `files` by stamp, after failing as `faults` say."""
    monkeypatch.setenv("RAINCAST_CACHE", str(tmp_path / "cache"))

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            stamp = self.path.removeprefix("/raa01-ry_10000-").removesuffix("-dwd---bin.hdf5")
            server.asked.append(stamp)
            fault = server.faults.pop(0) if server.faults else None
            if fault == "silence":
                threading.Event().wait(1)
            elif fault == "busy" or stamp not in server.files:
                self.send_error(503 if fault else 404)
            else:
                self.send_response(200)
                self.end_headers()
                self.wfile.write(server.files[stamp].read_bytes()[: 999 if fault else None])

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server, ThreadPoolExecutor(1) as pool:
        server.files, server.asked, server.faults = {}, [], []
        address = f"dwd.url=http://127.0.0.1:{server.server_port}/"
        server.command = (
            "predict",
            "source=dwd",
            address,
            "dwd.pause_s=0",
            "model=dense",
            "steps=1",
        )
        pool.submit(server.serve_forever, 0.02)
        yield server
        server.shutdown()


def test_dwd_is_retried_and_cached(command, dwd, radar_files):
    files = sorted((radar_files / "dwd-ry-odim-2025-06-04").iterdir())
    dwd.files = {path.name[2:13].replace("_", ""): path for path in files} | {"latest": files[-2]}
    dwd.faults = ["busy", "cut", "silence"]
    command(*dwd.command, "dwd.timeout_s=0.5")
    assert dwd.asked == [*["latest"] * 4, *(f"25060416{minute}" for minute in (35, 40, 45, 50))]
    dwd.files["latest"], dwd.asked = files[-1], []
    command(*dwd.command)
    assert dwd.asked == ["latest"]
    expected = raincast.load("dense").nowcast(raincast.read(files[-2:]), 1)
    np.testing.assert_array_equal(xr.load_dataset("nowcast.nc")["precipitation_rate"], expected)


def test_dwd_failures_get_one_message(command, dwd, folder):
    with pytest.raises(SystemExit, match="has no frame for latest"):
        command(*dwd.command)
    dwd.files, dwd.faults = {"latest": folder / "0004.h5"}, ["busy"] * 4
    with pytest.raises(SystemExit, match="in 4 tries: 503"):
        command(*dwd.command)
    dwd.files["2006011210"] = folder / "0002.h5"
    with pytest.raises(SystemExit, match="frames jump"):
        command(*dwd.command)


def test_a_geotiff_has_the_netcdfs_values_and_place_and_is_no_observation(command, folder):
    for output in ("a.nc", "a.tif"):
        command(
            "predict",
            f"source={folder}",
            "model=dense_neighbourhood",
            "steps=2",
            "probabilities=true",
            f"output={output}",
        )
    with rasterio.open("a.tif") as tiff, rasterio.open("netcdf:a.nc:precipitation_rate") as netcdf:
        np.testing.assert_array_equal(tiff.read([1, 2]), netcdf.read())
        np.testing.assert_allclose(tiff.bounds, netcdf.bounds, atol=1e-3)
        assert (tiff.crs, tiff.count) == (netcdf.crs, 2 + 2 * 5)
        assert tiff.descriptions[1] == "rain rate at 2020-06-01T12:30:00Z"
    with pytest.raises(raincast.RaincastError, match="it is a forecast"):
        raincast.read("a.tif")
