import zipfile

import numpy as np
import pytest

import raincast
from raincast.archive.sample import MEMBER, sample_store


def test_the_sample_has_its_known_frame(sample):
    frame = raincast.read(sample).sel(time="2018-05-13 15:00").values
    assert (np.isnan(frame).sum(), (frame >= 1).sum()) == (1100, 5490)
    assert frame[166, 141] == np.nanmax(frame) == np.float32(236.88)


@pytest.fixture
def empty_index(tmp_path, monkeypatch):
    monkeypatch.setenv("RAINCAST_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(tmp_path))
    return tmp_path


def test_a_failed_download_says_what_to_do(empty_index):
    with pytest.raises(
        raincast.RaincastError, match=r"Could not download.*copy .* to .*sample\.nc"
    ):
        sample_store()


def test_a_wrong_checksum_is_refused_and_not_cached(empty_index):
    with zipfile.ZipFile(empty_index / "pycomlink-0.6.0-py3-none-any.whl", "w") as wheel:
        wheel.writestr(MEMBER, "something else")
        info = "pycomlink-0.6.0.dist-info"
        wheel.writestr(f"{info}/METADATA", "Metadata-Version: 2.1\nName: pycomlink\nVersion: 0.6.0")
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nTag: py3-none-any")
    with pytest.raises(raincast.RaincastError, match="wrong checksum"):
        sample_store()
    assert not (empty_index / "cache" / "sample.nc").exists()
