"""The live RY composite from the Deutscher Wetterdienst's open data."""

import hashlib
import http.client
import logging
import tempfile
import time
import urllib.error
import urllib.request
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from raincast.archive.recent import only_frame
from raincast.errors import DataError
from raincast.files import cache_folder, write_atomically
from raincast.radar.frame import Frame
from raincast.radar.times import seconds

log = logging.getLogger(__name__)

FILE_NAME = "raa01-ry_10000-{stamp}-dwd---bin.hdf5"
STEP = np.timedelta64(5, "m")
MAX_BYTES = 64 << 20
KEEP_S = 48 * 3600


@dataclass(frozen=True, kw_only=True)
class DwdFeed:
    """Downloads only what its cache lacks, and keeps files for two days."""

    url: str
    timeout_s: float = 20
    retries: int = 3
    pause_s: float = 1

    @property
    def folder(self) -> Path:
        return cache_folder() / "dwd" / hashlib.sha256(self.url.encode()).hexdigest()[:8]

    def recent(self, count: int, until: np.datetime64 | None) -> list[Frame]:
        newest = self._download("latest") if until is None else self._frame(until)
        if newest is None:
            raise DataError(
                f"{self.url} has no frame for {until or 'latest'}. DWD keeps about 48 hours."
            )
        for old in self.folder.glob("*.hdf5"):
            if old.stat().st_mtime < time.time() - KEEP_S:
                old.unlink(missing_ok=True)
        earlier = [self._frame(newest.time - age * STEP) for age in range(count - 1, 0, -1)]
        return [replace(f, interval_s=seconds(STEP)) for f in [*earlier, newest] if f is not None]

    def _frame(self, moment: np.datetime64) -> Frame | None:
        try:
            return only_frame(self.folder / FILE_NAME.format(stamp=_stamp(moment)))
        except DataError:
            return self._download(_stamp(moment))

    def _download(self, stamp: str) -> Frame | None:
        """None if the server has no such file."""
        address = f"{self.url.rstrip('/')}/{FILE_NAME.format(stamp=stamp)}"
        for attempt in range(self.retries + 1):
            time.sleep(self.pause_s * (2**attempt - 1))
            try:
                with urllib.request.urlopen(address, timeout=self.timeout_s) as response:
                    return replace(self._keep(response.read(MAX_BYTES)), source=address)
            except (OSError, http.client.HTTPException, DataError) as error:
                if isinstance(error, urllib.error.HTTPError) and error.code == 404:
                    return None
                reason = str(error)
        raise DataError(
            f"Could not download {address} in {self.retries + 1} tries: {reason}. "
            "Check the connection and dwd.url."
        )

    def _keep(self, content: bytes) -> Frame:
        """Cache a download under its own time, once it has proved readable."""
        with tempfile.TemporaryDirectory() as folder:
            (trial := Path(folder) / "download").write_bytes(content)
            frame = only_frame(trial)
        write_atomically(self.folder / FILE_NAME.format(stamp=_stamp(frame.time)), content)
        return frame


def _stamp(moment: np.datetime64) -> str:
    return f"{moment.item():%y%m%d%H%M}"
