"""Archives behind a URL, and single long files."""

import gzip
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import xarray as xr

import raincast
from raincast.archive import client
from raincast.archive.ingest import ingest
from raincast.archive.store import Index
from raincast.machine.files import is_store
from tests import made_up
from tests.processes import finish, start, wait_for
from tests.server import serving

RAIN = np.random.default_rng(0).exponential(2, (200, 20, 24)).astype(np.float32)
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setattr(client, "PAUSE_S", 0)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (tmp_path / "served").mkdir()
    with serving(tmp_path / "served") as server:
        yield server


def write_zarr(path, rain=RAIN):
    made_up.cf_dataset(rain).to_zarr(path, encoding={"rain": {"chunks": (1, *rain.shape[1:])}})


def test_a_folder_gives_only_the_files_near_the_period(command, server):
    for step, time in enumerate(made_up.times(12)):
        made_up.write_odim(server.folder / f"rain-{time:%Y%m%d%H%M}.h5", RAIN[step], step)
    period = ("start=2020-06-01T12:20", "end=2020-06-01T12:30")
    command("ingest", f"source={server.url}/", "store=a", *period, "workers=1")
    np.testing.assert_array_equal(raincast.read("a"), RAIN[4:7])
    assert len({name for name, size in server.sent if size}) == 5
    assert not list(Path("a").rglob("*.h5"))


@pytest.mark.parametrize("takes_ranges", [True, False])
def test_a_download_is_retried_and_carried_on(server, tmp_path, takes_ranges):
    size = made_up.write_cf(server.folder / "a.nc", RAIN).stat().st_size
    server.faults, server.takes_ranges = ["busy", "cut", "cut"], takes_ranges
    ingest(f"{server.url}/a.nc", tmp_path / "a")
    np.testing.assert_array_equal(raincast.read(tmp_path / "a"), RAIN)
    assert (sum(sent for _, sent in server.sent) < 1.01 * size) == takes_ranges


def test_a_rate_limit_is_waited_out_for_as_long_as_the_server_asks(server, tmp_path, monkeypatch):
    made_up.write_cf(server.folder / "a.nc", RAIN)
    server.faults, pauses = ["limited"] * 2 * client.TRIES, []
    monkeypatch.setattr("tenacity.nap.time", SimpleNamespace(sleep=pauses.append))
    ingest(f"{server.url}/a.nc", tmp_path / "a", workers=1)
    np.testing.assert_array_equal(raincast.read(tmp_path / "a"), RAIN)
    assert pauses == [7] * 2 * client.TRIES


def test_frames_lost_to_the_network_fail_the_ingest_and_come_with_the_next(command, server):
    write_zarr(server.folder / "a.zarr", RAIN[:20])
    arguments = ("ingest", f"source={server.url}/a.zarr", "store=a", "workers=1")
    server.faults = [None] * 12 + ["busy"] * 999
    with pytest.raises(SystemExit, match="Could not get"):
        command(*arguments)
    server.faults = []
    command(*arguments)
    np.testing.assert_array_equal(raincast.read("a"), RAIN[:20])


def test_a_whole_remote_hdf5_file_is_transferred_about_once(server, tmp_path):
    with h5py.File(server.folder / "RYDL.hdf5", "w") as file:
        for step, time in enumerate(made_up.times(12)):
            file[f"{time:%Y%m%d%H%M}"] = np.full((900, 900), step, np.float32)
    ingest("raincast:rydl", tmp_path / "a", mirror=server.url, workers=1)
    assert len(raincast.read(tmp_path / "a")) == 12
    assert sum(size for _, size in server.sent) < 1.3 * (server.folder / "RYDL.hdf5").stat().st_size


def test_failures_name_the_address_but_not_its_secrets(command, server):
    made_up.write_cf(server.folder / "a.nc", RAIN)
    with pytest.raises(SystemExit, match=r"The server has no http.*/b\.nc"):
        command("ingest", f"source={server.url}/b.nc", "store=a")
    server.faults = ["busy"] * 99
    with pytest.raises(SystemExit, match="in 5 tries: 503") as caught:
        command("ingest", f"source={server.url}/a.nc?token=secret", "store=a")
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize(("options", "lines"), [((), 1), (("-m",), None)], ids=["run", "sweep"])
def test_a_failed_command_prints_no_password(server, tmp_path, options, lines):
    url = server.url.replace("://", "://me:secret@")
    arguments = ["-m", "raincast", "ingest", *options, f"source={url}/b.nc", "store=a"]
    done = subprocess.run(
        [sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    assert "The server has no" in done.stderr
    assert "secret" not in done.stdout + done.stderr
    assert lines in (None, len(done.stderr.splitlines()))


def test_a_bucket_gives_files_and_zarr_stores(command, server, monkeypatch):
    own = {"ENDPOINT_URL": server.url, "ACCESS_KEY_ID": "a", "SECRET_ACCESS_KEY": "b"}
    for name, value in {**own, "EC2_METADATA_DISABLED": "true"}.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    write_zarr(server.folder / "radar/a.zarr", RAIN[:9])
    made_up.odim_folder(server.folder / "radar/files", RAIN[:3])
    for source, count in (("a.zarr", 9), ("files/", 3)):
        command("ingest", f"source=s3://radar/{source}", f"store={count}-frames", "workers=1")
        np.testing.assert_array_equal(raincast.read(f"{count}-frames"), RAIN[:count])


def test_radklims_months_are_found_by_their_names(command, server):
    frames = {f"raa01-yw-{n}": made_up.radolan([[n]], n, "YW") for n in range(3)}
    (server.folder / "2020").mkdir()
    month = made_up.tar({"YW2017.002_20200601.tar.gz": gzip.compress(made_up.tar(frames), 1)})
    (server.folder / "2020/YW2017.002_202006.tar").write_bytes(month)
    settings = ("ingest", "source=raincast:radklim-yw", f"mirror={server.url}", "store=a")
    with pytest.raises(SystemExit, match="Give start= and end="):
        command(*settings)
    command(*settings, "start=2020-06-01T12:05", "end=2020-06")
    np.testing.assert_allclose(raincast.read("a")[:, -1, 0], [0.12, 0.24])


def test_rydl_is_read_in_place(server, tmp_path):
    with h5py.File(server.folder / "RYDL.hdf5", "w") as file:
        for step, time in enumerate(made_up.times(20)):
            file[f"{time:%Y%m%d%H%M}"] = np.full((900, 900), step, np.float32)
    ingest("raincast:rydl", tmp_path / "a", start="2020-06-01T13:35", mirror=server.url)
    np.testing.assert_array_equal(raincast.read(tmp_path / "a"), np.full((1, 900, 900), 19 * 12))
    assert sum(size for _, size in server.sent) < (server.folder / "RYDL.hdf5").stat().st_size / 2


@pytest.mark.slow
def test_one_long_file_is_shared_by_the_workers_and_survives_a_kill(server, tmp_path):
    write_zarr(server.folder / "a.zarr")
    job, store = ("ingest", f"source={server.url}/a.zarr", "store=a", "workers=2"), tmp_path / "a"
    server.delay_s = 0.02

    def stored():
        return len(Index.load(store).records)

    process = start(*job, cwd=tmp_path)
    wait_for(lambda: (is_store(store) and stored()) or process.poll() is not None)
    process.kill()
    finish(process, -9)
    kept, server.delay_s = stored(), 0
    assert 0 < kept < len(RAIN)
    assert f"Added {len(RAIN) - kept} frames" in finish(start(*job, cwd=tmp_path))
    np.testing.assert_array_equal(raincast.read(store), RAIN)


def test_predict_reads_only_the_newest_frames_of_a_long_file(command, server):
    write_zarr(server.folder / "a.zarr")
    command("predict", f"source={server.url}/a.zarr", "model=persistence")
    np.testing.assert_array_equal(xr.load_dataset("nowcast.nc")["precipitation_rate"][0], RAIN[-1])
    assert sum(size > 1000 for _, size in server.sent) < 20


def test_a_pattern_tries_a_failed_listing_again(server, tmp_path):
    for year in range(2):
        (server.folder / f"202{year}/06").mkdir(parents=True)
        made_up.write_cf(
            server.folder / f"202{year}/06/rain.nc", RAIN[:2], made_up.times(2, 2 * year)
        )
    failures = []

    def drop_connection(path):
        if path == "/2021/" and failures:
            raise failures.pop()

    server.before = drop_connection
    for number, pattern in enumerate(("*/*/*.nc", "**/r*.nc", "202*/06/")):
        failures[:] = [ConnectionResetError()] * 3
        assert ingest(f"{server.url}/{pattern}", tmp_path / str(number)).added == 4
        assert not failures


def test_a_file_that_is_replaced_during_the_ingest_is_taken_as_it_is_then(server, tmp_path):
    made_up.write_cf(server.folder / "a.nc", RAIN[:1])
    made_up.write_cf(server.folder / "latest.nc", RAIN[:1])
    newer = made_up.write_cf(tmp_path / "newer.nc", RAIN[1:4], made_up.times(3, 1))

    def replace_latest(path):
        if (
            path == "/latest.nc"
            and any((tmp_path / "store").glob(".downloads/*"))
            and newer.exists()
        ):
            newer.replace(server.folder / "latest.nc")

    server.before = replace_latest
    ingest(f"{server.url}/", tmp_path / "store")
    np.testing.assert_array_equal(raincast.read(tmp_path / "store"), RAIN[:4])


@pytest.mark.parametrize("version", [2, 3])
def test_a_store_is_read_where_a_missing_key_is_forbidden(server, tmp_path, version):
    rain = RAIN[:3].copy()
    rain[1] = np.nan  # Zarr writes no chunk for it
    chunks = {"rain": {"chunks": (1, *rain.shape[1:])}}
    made_up.cf_dataset(rain).to_zarr(server.folder / "a.zarr", zarr_format=version, encoding=chunks)
    server.missing = 403
    ingest(f"{server.url}/a.zarr", tmp_path / "store")
    np.testing.assert_array_equal(raincast.read(tmp_path / "store"), rain)
    assert {h["User-Agent"] for h in server.headers} == {f"raincast/{raincast.__version__}"}


def test_s3_requests_are_signed_only_if_botocore_finds_a_login(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        if name != "AWS_EC2_METADATA_DISABLED":
            monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert client.Client("s3://bucket/a").options["anon"]
    login = tmp_path / "login"
    login.write_text("[default]\naws_access_key_id = made-up\naws_secret_access_key = made-up\n")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(login))
    assert "anon" not in client.Client("s3://bucket/a").options
