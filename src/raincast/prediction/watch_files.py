"""What a watch keeps for other programs: its status, the latest copy and the changes of level."""

import errno
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np
import xarray as xr
from filelock import FileLock, Timeout

from raincast.config.settings import PredictSettings
from raincast.errors import ConfigError, RaincastError
from raincast.machine.files import atomic_path, require_unprotected, write_atomically, writing
from raincast.places.states import NOT_WARNED, UNKNOWN, Board, Key, State
from raincast.prediction.output_names import TIME_CODE, fixed_and_rest, undated
from raincast.prediction.outputs import Outputs
from raincast.prediction.warning_desk import WarningDesk
from raincast.radar.times import parse_time, to_utc

# The status is written at least this often, so that its age shows that the watch is alive.
HEARTBEAT_S = 60
DAMAGE = (OSError, ValueError, KeyError, TypeError)  # of a file that is absent, or not a watch's


@contextmanager
def only_watch(settings: PredictSettings) -> Iterator[None]:
    """Refuse to watch if another watch has the same output, since both would append each change."""
    with ExitStack() as stack:
        if latest := undated(settings):
            with writing(latest):
                latest.parent.mkdir(parents=True, exist_ok=True)
                try:
                    lock = FileLock(latest.with_name(f".{latest.stem}.lock"))
                    stack.enter_context(lock.acquire(timeout=0))
                except Timeout:
                    raise ConfigError(
                        f"Another watch is writing {latest}. Stop it, or name another output."
                    ) from None
        yield


class WatchFiles:
    """The files of one watch. They also carry its state across a restart.

    Attributes:
        issued: The issue time of the latest nowcast, of an earlier watch too.
        is_complete: Whether the earlier watch wrote all that belongs to that nowcast.
    """

    def __init__(self, settings: PredictSettings, desk: WarningDesk | None) -> None:
        self.keep_hours, self.latest, self.desk = settings.keep_hours, undated(settings), desk
        self.is_dated = bool(TIME_CODE.search(fixed_and_rest(settings.output or "")[1]))
        self.status: dict[str, Any] = {"latest_frame": None, "latest_nowcast": None}
        self.changes: dict[Key, dict[str, Any]] = {}  # the last of each place
        # For each dated output: its issue time, and its size and time of change.
        self.own: dict[str, list[Any]] = {}
        self.endings: set[str] = set()  # of all files that a watch has kept beside `latest`
        self.issued: np.datetime64 | None = None
        self.is_complete = False
        self.reported: tuple[object, float] = (None, 0)
        if self.latest:
            self._restore()

    def _beside(self, ending: str, start: str = "") -> Path:
        assert self.latest
        return self.latest.with_name(start + self.latest.stem + ending)

    def _restore(self) -> None:
        board, reported = Board(), None
        with suppress(*DAMAGE):
            reported = json.loads(self._beside("-status.json").read_bytes())["latest_nowcast"]
            self.status["latest_nowcast"] = reported
        with suppress(*DAMAGE):
            self.own = json.loads(self._beside("-outputs.json", ".").read_bytes())
        with suppress(*DAMAGE):
            stored = json.loads(self._beside("-state.json", ".").read_bytes())
            board, self.endings = Board.from_json(stored["board"]), set(stored["endings"])
        with suppress(OSError), self._beside("-changes.jsonl").open("rb") as lines:
            for line in (line for line in lines if line.endswith(b"\n")):  # a kill may cut one off
                with suppress(*DAMAGE):
                    change = json.loads(line)
                    self.changes[change["kind"], change["place"]] = change
        stamps = [reported, *(change["time"] for change in self.changes.values())]
        stamps.append(board.issued and _stamp(board.issued))
        if last := max(filter(None, stamps), default=None):
            self.issued, self.is_complete = parse_time(last, "the last time"), last == reported
        # What has been appended counts, since other programs have acted on it.
        open_levels: dict[Key, Any] = {}
        for key, change in self.changes.items():
            is_saved = board.issued is not None and change["time"] <= _stamp(board.issued)
            if level := change["level"]:
                saved = board.open.get(key, {})
                open_levels[key] = saved if is_saved and level in saved else {level: None}
        if self.desk:
            self.desk.board = Board(self.issued, open_levels, board.covers)

    def saw(self, time: np.datetime64, *, is_stale: bool) -> None:
        """Note the latest frame."""
        self.status |= {"latest_frame": _stamp(time), "stale": is_stale}
        if self.issued is not None and self.issued > time:  # whose frame was misdated
            self.issued = None
            if self.desk:
                self.desk.board = replace(self.desk.board, issued=None)

    def is_superseded(self, time: np.datetime64) -> bool:
        """Say whether the nowcast of `time` would replace a later one."""
        return not self.is_dated and self.issued is not None and bool(time < self.issued)

    def record(self, time: np.datetime64, nowcast: xr.Dataset, outputs: Outputs) -> bool:
        """Take note of the nowcast that `outputs` has just written. Say if it is the latest."""
        if self.keep_hours is not None:
            self.own |= {str(x.absolute()): [_stamp(time), *_state(x)] for x in outputs.written}
        if is_latest := bool(self.issued is None or time >= self.issued):
            if self.desk and outputs.warnings:
                self._append_changes(time, outputs.warnings.board.states)
                self.desk.board = outputs.warnings.board
            self.issued = time
            self._renew_latest(outputs.written)
            self.status |= {
                "latest_nowcast": _stamp(time),
                "output": str(outputs.written[0]) if outputs.written else None,
                "model": nowcast.attrs["model"],
                "weather_model_run": nowcast.attrs.get("weather_model_run"),
                "outage": outputs.flags["outage"],
                "warning": nowcast.attrs.get("warning"),
            }
        if self.keep_hours is not None:
            write_atomically(self._beside("-outputs.json", "."), json.dumps(self.own))
        return is_latest

    def _renew_latest(self, written: list[Path]) -> None:
        """Save the state, and leave only the files of one nowcast under the fixed name."""
        if not written:
            return
        files = {path.name.removeprefix(written[0].stem): path for path in written}
        self.endings |= set(files)
        board = self.desk.board if self.desk else Board(self.issued)
        state = {"board": board.as_json(), "endings": sorted(self.endings)}
        write_atomically(self._beside("-state.json", "."), json.dumps(state))
        for ending in self.endings - set(files):
            with writing(self._beside(ending)):
                require_unprotected(self._beside(ending))
                self._beside(ending).unlink(missing_ok=True)
        for ending, path in files.items() if self.is_dated else ():
            with atomic_path(self._beside(ending)) as partial:
                shutil.copyfile(path, partial)

    def report(self, problems: list[str]) -> list[str]:
        """Write the status, if it is due. Return the reason if that fails."""
        states = self.desk.board.states if self.desk else {}
        status = dict(self.status)
        status["open_warnings"] = [
            # Until a restart has made its first nowcast, all that is open is held.
            {**change, "held": states[key].is_held if key in states else True}
            for key, change in self.changes.items()
            if change["level"]
        ]
        status["unknown"] = [
            {"place": name, "kind": kind} for (kind, name), x in states.items() if x.name == UNKNOWN
        ]
        status["problems"] = list(problems)
        before, when = self.reported
        if self.latest and (status != before or monotonic() > when + HEARTBEAT_S):
            text = json.dumps({"updated": _stamp(to_utc(datetime.now(UTC))), **status}, indent=1)
            try:
                write_atomically(self._beside("-status.json"), text + "\n")
            except RaincastError as error:
                return [str(error)]
            self.reported = (status, monotonic())
        return []

    def _append_changes(self, time: np.datetime64, states: dict[Key, State]) -> None:
        """Append each change of a place's highest level."""
        changes: dict[Key, dict[str, Any]] = {}
        for key in dict.fromkeys([*self.changes, *states]):
            state, before = (
                states.get(key, State(NOT_WARNED)),
                self.changes.get(key, {}).get("level"),
            )
            if state.level != before:
                changes[key] = {"time": _stamp(time), "place": key[1], "kind": key[0]}
                changes[key] |= {"level": state.level, "previous": before, "chance": state.chance}
        if changes:
            self._append(
                "".join(json.dumps(x, ensure_ascii=False) + "\n" for x in changes.values())
            )
            self.changes |= changes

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

    def prune(self, time: np.datetime64) -> None:
        """Delete a watch's outputs that have expired by `time`, unless someone has changed them."""
        if self.keep_hours is None:
            return
        limit = _stamp(time - np.timedelta64(round(3600 * self.keep_hours), "s"))
        for name, (issued, *state) in list(self.own.items()):
            if issued < limit:
                with suppress(OSError):  # it is tried again with the next nowcast
                    if _state(Path(name)) == state:
                        Path(name).unlink()
                    del self.own[name]


def _state(path: Path) -> list[int]:
    return [path.stat().st_size, path.stat().st_mtime_ns] if path.exists() else []


def _stamp(time: np.datetime64) -> str:
    return str(np.datetime_as_string(time, "s", "UTC"))
