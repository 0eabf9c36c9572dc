"""What a watch keeps for other programs: its status, the latest copy and the changes of level."""

import errno
import json
import os
import shutil
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from raincast.config.settings import PredictSettings
from raincast.errors import ConfigError, RaincastError
from raincast.machine.files import atomic_path, require_unprotected, write_atomically, writing
from raincast.prediction.output_names import undated
from raincast.prediction.outputs import Outputs
from raincast.radar.times import parse_time, to_utc

# The status is written at least this often, so that its age shows that the watch is alive.
HEARTBEAT_S = 60


class WatchFiles:
    """The files of one watch. They also carry its state across a restart.

    Attributes:
        issued: The issue time of the latest nowcast, of an earlier watch too.
    """

    def __init__(self, settings: PredictSettings) -> None:
        self.keep_hours, self.latest = settings.keep_hours, undated(settings)
        self.status: dict[str, Any] = {"latest_frame": None, "latest_nowcast": None}
        # By kind and name: the last change of each place's level.
        self.levels: dict[tuple[str, str], dict[str, Any]] = {}
        # For each dated output: its issue time, and its size and time of change.
        self.own: dict[str, list[Any]] = {}
        self.issued: np.datetime64 | None = None
        self.reported: tuple[object, float] = (None, 0)
        if self.latest:
            self._restore()

    def _beside(self, ending: str, start: str = "") -> Path:
        assert self.latest
        return self.latest.with_name(start + self.latest.stem + ending)

    def _restore(self) -> None:
        with suppress(OSError, ValueError, KeyError, TypeError, ConfigError):
            nowcast = json.loads(self._beside("-status.json").read_bytes())["latest_nowcast"]
            self.issued = parse_time(nowcast, "latest_nowcast") if nowcast else None
        with suppress(OSError, ValueError):
            self.own = json.loads(self._beside("-outputs.json", ".").read_bytes())
        with suppress(OSError), self._beside("-changes.jsonl").open("rb") as lines:
            for line in lines:
                with suppress(ValueError, KeyError, TypeError):  # a line that a kill has cut off
                    change = json.loads(line)
                    self.levels[change["kind"], change["place"]] = change

    def saw(self, time: np.datetime64, *, is_stale: bool) -> None:
        """Note the latest frame."""
        self.status |= {"latest_frame": _stamp(time), "stale": is_stale}
        if self.issued is not None and self.issued > time:  # whose frame was misdated
            self.issued = None

    def record(self, time: np.datetime64, nowcast: xr.Dataset, outputs: Outputs) -> bool:
        """Take note of the nowcast that `outputs` has just written. Say if it is the latest."""
        is_latest = bool(self.issued is None or time >= self.issued)
        is_dated = bool(self.latest and self.latest != outputs.written[0])
        if is_latest and outputs.warnings is not None:
            self._append_changes(time, outputs.warnings)
        for path in outputs.written if is_latest and is_dated else ():
            copy = self._beside(path.name.removeprefix(outputs.written[0].stem))
            with atomic_path(copy) as partial:
                shutil.copyfile(path, partial)
        if is_latest:
            self.issued = time
            self.status |= {
                "output": str(outputs.written[0]) if outputs.written else None,
                "model": nowcast.attrs["model"],
                "weather_model_run": nowcast.attrs.get("weather_model_run"),
                "outage": outputs.flags["outage"],
                "warning": nowcast.attrs.get("warning"),
            }
        if self.keep_hours is not None and is_dated:
            self._prune(time, outputs.written)
        return is_latest

    def report(self, problems: list[str]) -> list[str]:
        """Write the status, if it is due. Return the reason if that fails."""
        open_warnings = [change for change in self.levels.values() if change["level"]]
        status = {**self.status, "open_warnings": open_warnings, "problems": list(problems)}
        if self.issued is not None:
            status["latest_nowcast"] = _stamp(self.issued)
        before, when = self.reported
        if self.latest and (status != before or monotonic() > when + HEARTBEAT_S):
            text = json.dumps({"updated": _stamp(to_utc(datetime.now(UTC))), **status}, indent=1)
            try:
                write_atomically(self._beside("-status.json"), text + "\n")
            except RaincastError as error:
                return [str(error)]
            self.reported = (status, monotonic())
        return []

    def _append_changes(self, time: np.datetime64, table: pd.DataFrame) -> None:
        """Append each change of a place's highest level. Absent data lifts no warning."""
        highest = {(x.kind, x.place): x for x in table[table["warned"]].itertuples()}
        is_unknown = table["chance"].isna() | (table["gap_min"] > 0)
        unknown = {(x.kind, x.place, x.level) for x in table[is_unknown].itertuples()}
        order = list(table["level"].unique())
        changes: dict[Any, dict[str, Any]] = {}
        for key in dict.fromkeys([*self.levels, *highest]):
            row, before = highest.get(key), self.levels.get(key, {}).get("level")
            level = row.level if row else None
            is_higher = row is not None and before in order[: order.index(level)]
            if level != before and ((*key, before) not in unknown or is_higher):
                changes[key] = {"time": _stamp(time), "place": key[1], "kind": key[0]}
                changes[key] |= {"level": level, "previous": before}
                changes[key] |= {"chance": row.chance if row else None}
        if changes:
            self._append(
                "".join(json.dumps(x, ensure_ascii=False) + "\n" for x in changes.values())
            )
            self.levels |= changes

    def _append(self, lines: str) -> None:
        path = self._beside("-changes.jsonl")
        require_unprotected(path)
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("a+b", buffering=0) as file:
                file.seek(0)
                whole = file.read().rfind(b"\n") + 1
                file.truncate(whole)  # a line that a kill has cut off
                try:
                    if file.write(lines.encode()) < len(lines.encode()):
                        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                    os.fsync(file.fileno())
                except OSError:
                    file.truncate(whole)  # so that the next try repeats no line
                    raise

    def _prune(self, time: np.datetime64, written: list[Path]) -> None:
        """Delete the old outputs that this watch has written, unless someone has changed them."""
        self.own |= {str(path.absolute()): [_stamp(time), *_state(path)] for path in written}
        limit = _stamp(time - np.timedelta64(round(3600 * (self.keep_hours or 0)), "s"))
        for name, (issued, *state) in list(self.own.items()):
            if issued < limit:
                with suppress(OSError):  # it is tried again with the next nowcast
                    if _state(Path(name)) == state:
                        Path(name).unlink()
                    del self.own[name]
        write_atomically(self._beside("-outputs.json", "."), json.dumps(self.own))


def _state(path: Path) -> list[int]:
    return [path.stat().st_size, path.stat().st_mtime_ns] if path.exists() else []


def _stamp(time: np.datetime64) -> str:
    return str(np.datetime_as_string(time, "s", "UTC"))
