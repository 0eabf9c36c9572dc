"""A folder to which radar files keep coming."""

import os
from pathlib import Path

import numpy as np
import pytest

import raincast
from raincast.archive import recent
from raincast.archive.ingest import ingest
from raincast.archive.sources import open_source
from raincast.data import RadarDataModule
from raincast.machine.files import is_store
from raincast.radar.options import ReadOptions
from tests import made_up

RAIN = made_up.showers(40, (12, 16))


def test_a_later_predict_decodes_only_the_files_that_it_needs(tmp_path, monkeypatch):
    folder = made_up.odim_folder(tmp_path / "in", RAIN[:39])
    raincast.predict(folder, "persistence")
    made_up.odim_folder(folder, RAIN[39:], first=39)
    opened, findings = [], recent.findings
    monkeypatch.setattr(recent, "findings", lambda *a: opened.append(a[0]) or findings(*a))
    nowcast = raincast.predict(folder, "persistence")
    np.testing.assert_array_equal(nowcast["precipitation_rate"][0], RAIN[-1])
    assert 0 < len(opened) <= 8


def test_a_file_that_was_read_half_written_is_read_again(tmp_path):
    path = made_up.write_cf(tmp_path / "a.nc", np.full_like(RAIN[:2], np.nan))
    feed = recent.FileFeed(tmp_path, ReadOptions())
    assert np.isnan(feed.recent(2, None)[-1].rate).all()
    made_up.write_cf(path, RAIN[:2])
    np.testing.assert_array_equal(feed.recent(2, None)[-1].rate, RAIN[1])


def test_a_growing_folder_keeps_one_cached_store(tmp_path, monkeypatch):
    monkeypatch.setenv("RAINCAST_CACHE", str(tmp_path / "cache"))
    for first in (0, 20):
        folder = made_up.odim_folder(tmp_path / "in", RAIN[first : first + 20], first)
        data = RadarDataModule(folder, steps=1)
        data.prepare_data()
        assert len(data.first.store.times) == first + 20
    assert sum(is_store(Path(root)) for root, _, _ in os.walk(tmp_path / "cache")) == 1


def test_a_cached_store_stays_until_its_last_reader_has_gone(tmp_path):
    rain = made_up.showers(4, (16, 16))
    for number in range(2):
        made_up.write_cf(tmp_path / f"{number}.nc", rain[number, None], made_up.times(1, number))
    first = open_source(tmp_path, ReadOptions())
    (tmp_path / "0.nc").unlink()
    assert len(open_source(tmp_path, ReadOptions())) == 1
    np.testing.assert_array_equal(first.read([0, 1]), rain[:2])
    folder = first.path
    del first
    open_source(tmp_path, ReadOptions())
    assert not folder.exists()


@pytest.mark.parametrize("count", [6, 100])  # a long file is read in stretches
def test_frames_that_a_file_fills_in_later_replace_its_blank_ones(tmp_path, count):
    rain = made_up.showers(count, (8, 8))
    early = rain.copy()
    early[4:] = np.nan
    ingest(made_up.write_cf(tmp_path / "day.nc", early), tmp_path / "store")
    made_up.write_cf(tmp_path / "early.nc", early)
    summary = ingest(made_up.write_cf(tmp_path / "day.nc", rain), tmp_path / "store")
    assert (summary.added, summary.duplicates) == (count - 4, 4)
    np.testing.assert_array_equal(raincast.read(tmp_path / "store"), rain)
    np.testing.assert_array_equal(raincast.read([tmp_path / "early.nc", tmp_path / "day.nc"]), rain)


def test_an_empty_radar_file_is_damaged_and_an_empty_marker_is_not(tmp_path):
    (folder := tmp_path / "files").mkdir()
    made_up.write_cf(folder / "0.nc", made_up.showers(2, (8, 8)))
    (folder / "_SUCCESS").touch()
    assert ingest(folder, tmp_path / "store", strict=True).added == 2
    (folder / "1.nc").touch()
    with pytest.raises(raincast.RaincastError, match=r"1\.nc: it is empty"):
        ingest(folder, tmp_path / "store", strict=True)
