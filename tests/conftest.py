import ipaddress
import os
import socket
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from tests import made_up

settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

USERS_CACHE = os.environ.get("RAINCAST_CACHE", "")
# One thread each, since the suite runs in two processes.
os.environ.update(OMP_NUM_THREADS="1", OPENCV_FOR_THREADS_NUM="1", KERAS_BACKEND="torch")
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"  # botocore would ask a metadata address
os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"


@pytest.fixture(scope="session", autouse=True)
def _isolated(tmp_path_factory):
    """No test touches the user's files or W&B account, or any host but loopback."""
    home = tmp_path_factory.mktemp("home")
    connect = socket.socket.connect

    def connect_locally(self, address):
        if self.family != socket.AF_UNIX:
            assert address[0] == "localhost" or ipaddress.ip_address(address[0]).is_loopback
        return connect(self, address)

    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("WANDB_")]:
            patch.delenv(name)
        for name in ("RAINCAST_CACHE", "WANDB_CACHE_DIR", "WANDB_DATA_DIR", "WANDB_CONFIG_DIR"):
            patch.setenv(name, str(home / name))
        patch.setenv("NETRC", str(home / "netrc"))
        patch.setenv("KERAS_HOME", str(home / "keras"))
        patch.setenv("WANDB_ERROR_REPORTING", "false")
        patch.setenv("WANDB_BASE_URL", "http://127.0.0.1:9")
        patch.setattr(socket.socket, "connect", connect_locally)
        yield


@pytest.fixture(scope="session")
def radar_files():
    if not os.environ.get("RAINCAST_RADAR_FILES"):
        pytest.skip("RAINCAST_RADAR_FILES does not name a folder of real radar files")
    return Path(os.environ["RAINCAST_RADAR_FILES"])


@pytest.fixture(scope="session")
def area_files():
    if not os.environ.get("RAINCAST_AREAS"):
        pytest.skip("RAINCAST_AREAS does not name a folder of real catchments and terrain")
    return Path(os.environ["RAINCAST_AREAS"])


@pytest.fixture(scope="session")
def gauge_files():
    if not os.environ.get("RAINCAST_GAUGES"):
        pytest.skip("RAINCAST_GAUGES does not name a folder with OpenMRG's radar and gauges")
    return Path(os.environ["RAINCAST_GAUGES"])


@pytest.fixture(scope="session")
def weather_model_files():
    if not os.environ.get("RAINCAST_WEATHER_MODELS"):
        pytest.skip("RAINCAST_WEATHER_MODELS does not name a folder of real weather models' files")
    return Path(os.environ["RAINCAST_WEATHER_MODELS"])


@pytest.fixture
def sample(monkeypatch):
    """The sample's store, kept in the user's own cache so that it is fetched only once."""
    from raincast.archive.sample import sample_store

    monkeypatch.setenv("RAINCAST_CACHE", USERS_CACHE)
    return sample_store()


@pytest.fixture(scope="session")
def small_store(tmp_path_factory):
    """60 frames of 48 x 56 cells, with showers that move east."""
    from raincast.archive.ingest import ingest

    folder = tmp_path_factory.mktemp("small")
    made_up.write_cf(folder / "rain.nc", made_up.showers(60, (48, 56), (1, 0)))
    ingest(folder / "rain.nc", folder / "store")
    return folder / "store"


@pytest.fixture
def command(monkeypatch, tmp_path):
    """Runs `raincast ...` in this process, from an empty folder."""
    from raincast.commands.cli import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["raincast", *map(str, arguments)])
        main()

    return run


@pytest.fixture
def small_data(small_store):
    """Overrides for a quick run on `small_store`."""
    return [
        "data=radar",
        f"data.path={small_store}",
        "data.steps=3",
        "logger=csv",
        "trainer.enable_progress_bar=false",
    ]


@pytest.fixture
def small_training(small_data):
    return [*small_data, "model.network.width=2", "data.batch_size=2", "trainer.max_steps=4"]
