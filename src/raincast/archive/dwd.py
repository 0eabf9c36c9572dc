"""The live RY composite from the Deutscher Wetterdienst's open data."""

import hashlib
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from raincast.archive.client import Client, shown
from raincast.archive.recent import only_frame
from raincast.errors import DataError
from raincast.machine.files import cache_folder, write_atomically
from raincast.radar.frame import Frame
from raincast.radar.times import seconds

FILE_NAME = "raa01-ry_10000-{stamp}-dwd---bin.hdf5"
STEP = np.timedelta64(5, "m")
KEEP_S = 48 * 3600


@dataclass(frozen=True, kw_only=True)
class DwdFeed:
    """A feed that downloads only what its cache lacks, and keeps files for two days.

    Attributes:
        url: The folder on DWD's server.
        timeout_s: How long a silent connection is waited for.
        retries: How often a failed download is repeated.
        pause_s: The first pause between tries.
    """

    url: str
    timeout_s: float = 20
    retries: int = 3
    pause_s: float = 1

    @property
    def folder(self) -> Path:
        """The cache of this server's files."""
        return cache_folder() / "dwd" / hashlib.sha256(self.url.encode()).hexdigest()[:8]

    def recent(self, count: int, until: np.datetime64 | None) -> list[Frame]:
        newest = self._download("latest") if until is None else self._frame(until)
        if newest is None:
            raise DataError(
                f"{shown(self.url)} has no frame for {until or 'latest'}. DWD keeps about 48 hours."
            )
        for old in self.folder.glob("*.hdf5"):
            if old.stat().st_mtime < time.time() - KEEP_S:
                old.unlink(missing_ok=True)
        earlier = [self._frame(newest.time - age * STEP) for age in range(count - 1, 0, -1)]
        return [replace(f, interval_s=seconds(STEP)) for f in [*earlier, newest] if f is not None]

    def _frame(self, moment: np.datetime64) -> Frame | None:
        cached = _first_frame(self.folder / FILE_NAME.format(stamp=_stamp(moment)))
        return cached or self._download(_stamp(moment))

    def _download(self, stamp: str) -> Frame | None:
        """Download one frame, or return None if the server has no such file."""
        address = f"{self.url.rstrip('/')}/{FILE_NAME.format(stamp=stamp)}"
        client = Client(address, self.retries + 1, self.pause_s, self.timeout_s)
        try:
            frame = client.retried(lambda: self._keep(client.files.cat_file(address)))
        except FileNotFoundError:
            return None
        return replace(frame, source=shown(address))

    def _keep(self, content: bytes) -> Frame:
        """Cache a download under its own time, once it has proved readable."""
        with tempfile.TemporaryDirectory() as folder:
            (trial := Path(folder) / "download").write_bytes(content)
            frame = _first_frame(trial)
        if frame is None:
            raise OSError("what arrived is not a whole radar file")  # so it is tried again
        write_atomically(self.folder / FILE_NAME.format(stamp=_stamp(frame.time)), content)
        return frame


def _first_frame(path: Path) -> Frame | None:
    try:
        return only_frame(path)
    except DataError:
        return None


def _stamp(moment: np.datetime64) -> str:
    return f"{moment.item():%y%m%d%H%M}"
