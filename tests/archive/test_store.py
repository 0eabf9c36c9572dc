import errno
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import raincast
from raincast.archive import store as store_module
from raincast.archive.ingest import ingest
from raincast.archive.store import FrameStore
from raincast.radar.options import ReadOptions
from tests import made_up
from tests.processes import finish, start, wait_for

FRAMES = np.random.default_rng(0).exponential(2, (200, 6, 140)).astype(np.float32)
FRAMES[:, 0, 0] = np.nan


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    return made_up.odim_folder(tmp_path_factory.mktemp("archive"), FRAMES)


def assert_whole(store):
    np.testing.assert_array_equal(raincast.read(store), FRAMES)
    assert {path.name for path in (store / "frames").iterdir()} == set(FrameStore(store).segments)


def test_the_store_keeps_values_exactly_and_opens_in_xarray(archive, tmp_path):
    ingest(archive, tmp_path / "store")
    xr.testing.assert_identical(raincast.read(tmp_path / "store"), raincast.read(archive))
    rate = xr.open_dataset(tmp_path / "store")["precipitation_rate"]
    for key in (
        np.s_[3, 1:4, 120:135],
        np.s_[[5, 2], 1],
        np.s_[::-50, :, [1, 130]],
        np.s_[7, 2, 9],
    ):
        np.testing.assert_array_equal(rate[key], FRAMES[key])
    records = FrameStore(tmp_path / "store").records
    np.testing.assert_array_equal(records["wet"][:, 4], (FRAMES >= 1).sum(axis=(1, 2)))
    np.testing.assert_allclose(records["mean"], np.nanmean(FRAMES, axis=(1, 2)), rtol=1e-5)


def test_a_second_run_adds_only_what_is_new_in_any_order(tmp_path):
    source = made_up.odim_folder(tmp_path / "files", FRAMES[3:6], first=3)
    assert ingest(source, source / "store").added == 3
    made_up.odim_folder(source, FRAMES[:3])
    shutil.copy(source / "0004.h5", source / "again.h5")
    (source / "notes.txt").write_text("stray")
    summary = ingest(source, source / "store")
    assert (summary.added, summary.duplicates, summary.strays) == (3, 1, 1)
    assert ingest(source, source / "store").added == 0
    np.testing.assert_array_equal(raincast.read(source / "store"), FRAMES[:6])


def test_damaged_files_are_named_counted_and_tried_again(tmp_path, command, capsys):
    source = made_up.odim_folder(tmp_path / "files", FRAMES[:3])
    whole = (source / "0001.h5").read_bytes()
    (source / "0001.h5").write_bytes(whole[:900])
    with pytest.raises(SystemExit, match=r"0001\.h5: it is truncated"):
        command("ingest", "source=files", "store=store", "strict=true")
    command("ingest", "source=files", "store=store")
    output = capsys.readouterr()
    assert "0001.h5" in output.err
    assert "Added 2 frames" in output.out
    assert "1 unreadable" in output.out
    (source / "0001.h5").write_bytes(whole)
    assert ingest(source, "store").added == 1


def test_a_damaged_member_does_not_cost_the_rest_of_its_tar(tmp_path):
    days = {"a": made_up.radolan([[1]])[:999], "b": made_up.radolan([[2]], 1)}
    (tmp_path / "month").write_bytes(made_up.tar({"day": made_up.tar(days)}))
    summary = ingest(tmp_path / "month", tmp_path / "store")
    assert summary.added == 1
    assert "month/day/a" in summary.unreadable[0]


def test_another_grid_relation_or_folder_is_refused(small_store, archive, tmp_path):
    with pytest.raises(raincast.RaincastError, match=r"48 x 56.*6 x 140"):
        ingest(archive, small_store)
    with pytest.raises(raincast.RaincastError, match=r"read\.zr"):
        ingest(archive, small_store, ReadOptions(zr=(300, 1.4)))
    (tmp_path / "mine.txt").write_text("keep")
    with pytest.raises(raincast.RaincastError, match="holds other files"):
        ingest(archive, tmp_path)


@pytest.mark.parametrize("writes", [2, 3, 4])
def test_a_full_disk_leaves_a_store_that_the_next_run_finishes(archive, tmp_path, writes):
    allowed = iter(range(writes))

    def fsync(descriptor):
        if next(allowed, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(raincast.RaincastError, match="No space left"):
            ingest(archive, tmp_path / "store")
    ingest(archive, tmp_path / "store")
    assert_whole(tmp_path / "store")


def test_after_a_kill_two_ingests_at_once_finish_the_store(archive, tmp_path):
    arguments = ("ingest", f"source={archive}", "store=store")
    victim = start(*arguments, "workers=1", cwd=tmp_path)
    wait_for(lambda: len(list(tmp_path.glob("store/frames/*.nc"))) >= 2)
    victim.kill()
    finish(victim, -9)
    kept = raincast.read(tmp_path / "store")
    np.testing.assert_array_equal(kept, FRAMES[: len(kept)])
    for process in [start(*arguments, "workers=2", cwd=tmp_path) for _ in range(2)]:
        finish(process)
    assert_whole(tmp_path / "store")


def test_a_lost_index_is_rebuilt_from_the_segments(small_store, tmp_path):
    copy = Path(shutil.copytree(small_store, tmp_path / "copy"))
    (copy / store_module.INDEX_NAME).write_bytes(b"damaged")
    with pytest.raises(raincast.RaincastError, match="Rebuild it"):
        raincast.read(copy)
    ingest(copy / "frames", tmp_path / "new")
    xr.testing.assert_equal(raincast.read(tmp_path / "new"), raincast.read(small_store))


def test_a_newer_format_asks_for_an_upgrade(small_store, monkeypatch):
    monkeypatch.setattr(store_module, "FORMAT_VERSION", 0)
    with pytest.raises(raincast.RaincastError, match="Upgrade raincast"):
        raincast.read(small_store)
