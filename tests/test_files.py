"""No command destroys a file, and the operating system's refusals get one plain line."""

import os
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from hydra.core.override_parser.overrides_parser import OverridesParser

import raincast
from raincast.config.overrides import understood
from raincast.machine import files
from raincast.models import Nowcaster
from tests import made_up

RAIN = made_up.showers(8, (32, 32))
POINTS = "name,latitude,longitude\nMill,51.9,10.1\n"


@pytest.fixture
def inputs(command):
    Path("in").mkdir()
    made_up.write_cf("in/rain.nc", RAIN)
    Path("link.nc").symlink_to("in/rain.nc")
    Path("gauges.csv").write_text(POINTS)
    Path("events.csv").write_text("name,start,end\nA,2020-06-01,2020-06-02\n")
    return {path: path.read_bytes() for path in Path().rglob("*.*")}


@pytest.mark.parametrize(
    "line",
    [
        "predict source=in/rain.nc output=in/../in/rain.nc",
        "predict source=link.nc output=in/rain.nc",
        "predict source=in output=in/rain.nc",
        "predict source=in points=gauges.csv output=gauges.nc",
        "evaluate data=radar data.path=in data.steps=2 data.split.test=events.csv run_dir=.",
    ],
)
def test_no_command_writes_over_what_it_reads(command, inputs, line):
    with pytest.raises(SystemExit, match="would write over it"):
        command(*line.split(), "model=dense")
    assert {path: path.read_bytes() for path in Path().rglob("*.*")} == inputs


def test_an_export_leaves_its_checkpoint_alone(command, small_training):
    command("train", *small_training, "run_dir=a")
    with pytest.raises(SystemExit, match="would write over it"):
        command("export", "checkpoint=a", "steps=1", "output=a/checkpoints/best.ckpt")


@pytest.mark.parametrize("name", ["now.nc", "now.tif"])
def test_an_earlier_nowcast_among_the_frames_is_replaced(command, inputs, name):
    command("predict", "source=in", "model=dense", "steps=1", f"output=in/{name}")
    size = Path("in", name).stat().st_size
    command("predict", "source=in", "model=dense", "steps=3", f"output=in/{name}")
    assert Path("in", name).stat().st_size > size


def test_a_nowcast_file_declares_its_periods_and_its_no_data(tmp_path):
    rain = RAIN.copy()
    rain[:, :, :4] = np.nan
    source = made_up.write_cf(tmp_path / "rain.nc", rain)
    raincast.predict(source, steps=3, members=2, output=tmp_path / "now.nc")
    with netCDF4.Dataset(tmp_path / "now.nc") as file:
        assert np.ma.count_masked(file["precip_intensity"][:]) == 2 * 3 * 32 * 4
        assert file["time_bounds"][:].tolist() == [[0, 300], [300, 600], [600, 900]]
        total = file["precipitation_amount"]
        name, method = total.cell_methods.split(": ")
        assert (file[file[name].bounds][:].tolist(), method) == ([0, 900], "sum")
        assert name in total.coordinates.split()
        assert name not in file["precipitation_rate"].coordinates


def test_odd_letters_in_a_folders_name_are_only_letters(command, small_data, monkeypatch, tmp_path):
    (folder := tmp_path / "50%d ${x} größer").mkdir()
    monkeypatch.chdir(folder)
    opened, to_netcdf = [], xr.Dataset.to_netcdf
    monkeypatch.setattr(
        xr.Dataset, "to_netcdf", lambda x, path, **k: opened.append(path) or to_netcdf(x, path, **k)
    )
    source = small_data[1].replace("data.path", "source")
    command("predict", source, "model=dense", f"output={folder}/%H%M.nc")
    assert [path.name for path in folder.iterdir()] == ["1655.nc"]
    assert str(opened[0]).isascii()  # as netCDF4 needs on Windows
    command("evaluate", "-m", *small_data, "model=dense,sparse", "report=false", "run_dir=a")
    assert len(pd.read_csv(folder / "a/sweep.csv")) == 2


@pytest.mark.parametrize("typed", [r"\\server\share\a", r"D:\radar\new", r"\\?\D:\long name"])
def test_a_windows_path_is_taken_as_typed(typed):
    (argument,) = understood([f"store={typed}"])
    assert OverridesParser.create().parse_override(argument).value() == typed


def test_a_file_that_a_reader_holds_for_a_moment_is_replaced(tmp_path, monkeypatch):
    refusals, replace = [PermissionError()] * 2, Path.replace

    def as_on_windows(self, target):
        if refusals:
            raise refusals.pop()
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    files.write_atomically(tmp_path / "a", "new")
    assert (tmp_path / "a").read_text() == "new"


def test_a_cache_that_cannot_be_made_is_refused_with_its_variable(inputs, monkeypatch):
    monkeypatch.setenv("RAINCAST_CACHE", str(Path("gauges.csv/cache").absolute()))
    with pytest.raises(raincast.RaincastError, match="RAINCAST_CACHE"):
        raincast.evaluate("dense", data="in")


@pytest.mark.parametrize("source", ["in", "in/*", "in/**/*.nc"])
def test_a_folder_that_may_not_be_listed_is_passed_over(inputs, monkeypatch, source):
    Path("in/locked").mkdir()
    for name in ("scandir", "listdir"):

        def refusing(path=".", usual=getattr(os, name)):  # noqa: B008
            if "locked" in str(path):
                raise PermissionError(13, "Permission denied", str(path))
            return usual(path)

        monkeypatch.setattr(os, name, refusing)
    assert len(raincast.read(source)) == len(RAIN)
    with pytest.raises(raincast.RaincastError, match="Cannot list in/locked"):
        raincast.read("in/locked")


def test_a_network_that_runs_out_of_memory_gets_a_sentence():
    class Greedy(Nowcaster):
        def forecast(self, past, steps, probabilities):
            return past.new_empty(2**58)

    with pytest.raises(raincast.RaincastError, match="memory has run out"):
        Greedy().nowcast(RAIN)


def test_impossible_echoes_in_separate_events_get_a_warning(tmp_path, caplog):
    np.save(tmp_path / "events.npy", np.full((2, 3, 4, 4), 160, "uint8"))
    settings = {"unit": "dBZ", "step_min": 6, "cell_km": 1, "row0": "north"}
    raincast.read(tmp_path / "events.npy", separate_events=True, **settings)
    assert "96 values above" in caplog.text


@pytest.mark.parametrize("given", ["axes", "axes in km", "places", "setting"])
def test_a_projection_that_the_rain_does_not_name_places_it(tmp_path, given):
    crs = pyproj.CRS("+proj=stere +lat_0=90 +lat_ts=60 +lon_0=14 +ellps=WGS84")
    x, y = -150e3 + 2e3 * np.arange(32), -3500e3 + 2e3 * np.arange(32)
    lon, lat = pyproj.Proj(crs)(*np.meshgrid(x, y), inverse=True)
    dataset = made_up.cf_dataset(RAIN).drop_vars(["x", "y"]).drop_attrs(deep=False)
    if given != "places":
        scale = 1000 if given == "axes in km" else 1
        dataset = dataset.assign_coords(x=x / scale, y=y / scale)
    if given != "setting":
        dataset = dataset.assign(mapping=((), 0, crs.to_cf()))
        dataset = dataset.assign_coords(lat=(("y", "x"), lat), lon=(("y", "x"), lon))
    dataset["rain"].attrs["units"] = "mm/h"
    dataset.to_netcdf(tmp_path / "rain.nc")
    row, column = np.unravel_index(RAIN[-1].argmax(), (32, 32))
    settings = [f"points={{peak:[{lat[row, column]},{lon[row, column]}]}}"]
    settings += [f"read.crs='{crs.srs}'"] if given == "setting" else []
    output = tmp_path / "now.nc"
    raincast.predict(tmp_path / "rain.nc", "persistence", output=output, overrides=settings)
    assert pd.read_csv(tmp_path / "now.csv")["rate_mm_h"][0] == pytest.approx(RAIN[-1].max())


def test_the_swedish_radars_cells_have_the_published_totals(gauge_files):
    from raincast.radar.labelled import Labelled

    rain = raincast.read(gauge_files / "openmrg_rad_8d.nc")
    gauges = xr.load_dataset(gauge_files / "openmrg_municp_gauge_8d.nc")
    rows, columns = np.rint(Labelled(rain).grid.locate(gauges.lon, gauges.lat)).astype(int)
    expected = [39.4, 58.4, 59.0, 37.0, 39.0, 33.0, 38.6, 48.7, 42.5, 42.0]
    totals = np.nansum(rain.values[:, rows, columns], axis=0) / 12
    np.testing.assert_allclose(totals, expected, atol=0.051)
