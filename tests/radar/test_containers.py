import bz2
import gzip
import io
import lzma
import zipfile

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import raincast
from raincast.radar import containers
from tests import made_up


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("inner", content)
    return buffer.getvalue()


def tarred(content):
    return made_up.tar({"../../escaped": content, "readme.txt": b"stray"})


RAIN = np.float32([[1, 2], [3, 4]])
reusing_tmp_path = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


@reusing_tmp_path
@given(
    st.lists(
        st.sampled_from([gzip.compress, bz2.compress, lzma.compress, zipped, tarred]), max_size=5
    )
)
def test_any_packing_gives_the_same_frame_and_unpacks_nothing(tmp_path, layers):
    (folder := tmp_path / "a" / "b").mkdir(parents=True, exist_ok=True)
    content = made_up.write_odim(path := folder / "misnamed.txt", RAIN).read_bytes()
    for pack in layers:
        content = pack(content)
    path.write_bytes(content)
    np.testing.assert_array_equal(raincast.read(path)[0], RAIN)
    assert [file for file in tmp_path.rglob("*") if file.is_file()] == [path]


@reusing_tmp_path
@given(st.floats(0.001, 0.999), st.sampled_from([bytes, gzip.compress, bz2.compress]))
def test_a_truncated_file_is_named(tmp_path, share, pack):
    content = pack(made_up.radolan([[1]]))
    (tmp_path / "cut").write_bytes(content[: int(len(content) * share)])
    with pytest.raises(raincast.RaincastError, match="cut"):
        raincast.read(tmp_path / "cut")


def test_a_tar_cut_between_members_is_not_taken_for_whole(tmp_path):
    member = made_up.radolan([[1]])
    content = made_up.tar({"a": member, "b": made_up.radolan([[1]], 1)})
    (tmp_path / "cut").write_bytes(content[: 512 + -(-len(member) // 512) * 512])
    with pytest.raises(raincast.RaincastError, match="truncated"):
        raincast.read(tmp_path / "cut")


def test_folders_globs_and_lists_are_sorted_by_time_without_duplicates(tmp_path):
    for name, step in (("a.h5", 2), ("b.h5", 0), ("c.h5", 1), ("d.h5", 1)):
        made_up.write_odim(tmp_path / name, RAIN + step, step)
    (tmp_path / "notes.txt").write_text("stray")
    for source in (tmp_path, str(tmp_path / "*.h5"), sorted(tmp_path.iterdir(), reverse=True)):
        assert raincast.read(source)[:, 0, 0].values.tolist() == [1, 2, 3]


def test_mixed_grids_are_refused_naming_both(tmp_path):
    made_up.write_odim(tmp_path / "a", RAIN)
    made_up.write_odim(tmp_path / "b", np.ones((3, 5)), 1)
    with pytest.raises(raincast.RaincastError, match=r"/a has 2 x 2.*/b has 3 x 5"):
        raincast.read(tmp_path)


def test_limits_are_refused_by_name(tmp_path, monkeypatch):
    content = made_up.radolan([[1]])
    for _ in range(containers.MAX_NESTING + 1):
        content = gzip.compress(content)
    (tmp_path / "deep").write_bytes(content)
    with h5py.File(made_up.write_odim(tmp_path / "vast", RAIN), "r+") as file:
        del file["dataset1/data1/data"]
        file.create_dataset("dataset1/data1/data", (10**6, 10**6), "u1", chunks=(10, 10))
    (tmp_path / "large").write_bytes(gzip.compress(made_up.radolan([[1]])))
    monkeypatch.setattr(containers, "MAX_UNPACKED_BYTES", 1 << 20)
    for name in ("deep", "vast", "large"):
        with pytest.raises(raincast.RaincastError, match=f"{name}.* the limit of"):
            raincast.read(tmp_path / name)


def test_a_missing_path_is_named(tmp_path):
    with pytest.raises(raincast.RaincastError, match="nowhere does not exist"):
        raincast.read(tmp_path / "nowhere")
