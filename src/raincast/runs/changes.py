"""A run is its settings. This module compares two sets of them, and says which may change."""

from collections.abc import Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from raincast.config.redaction import redacted

# These say where a run is and what made it. `read` is also found as `data.read`.
NOT_COMPARED = ("run_dir", "sweep", "resume", "version", "git_commit", "unused", "read")
# These say how a run is carried out, and not what it is to find.
INCIDENTAL = (
    *("logger", "trust", "save_every_min", "compile", "data.*workers", "data.start_method"),
    *("trainer.accelerator", "trainer.devices", "trainer.num_nodes", "trainer.strategy"),
    *("trainer.enable_progress_bar", "trainer.log_every_n_steps"),
)
LENGTH = ("trainer.max_steps", "trainer.max_epochs", "trainer.max_time", "scheduler.steps")
# A training that goes on in its own folder may change these, and they take effect.
ADJUSTABLE = (
    *INCIDENTAL,
    *LENGTH,
    *("trainer", "callbacks", "optimizer.lr", "data.batch_size", "name", "model_name"),
    *("calibrate", "calibration_cases", "data.*path", "layers.*.path"),
)
# The saved state holds these, so no training that goes on can change them.
IN_THE_STATE = ("model", "optimizer", "scheduler", "freeze_encoder", "ema_decay", "init_from")
SHOWN_CHANGES = 5


class Change(NamedTuple):
    """One setting that differs."""

    key: str
    then: Any
    now: Any

    def __str__(self) -> str:
        then, now = ("not set" if value is None else value for value in (self.then, self.now))
        return f"{self.key} was {then}, and is now {now}"

    def among(self, *patterns: str) -> bool:
        """Say whether the key matches one of the `patterns`, or lies in such a group."""
        return any(fnmatchcase(f"{self.key}.", f"{pattern}.*") for pattern in patterns)


def changes(then: Mapping[str, Any], now: Mapping[str, Any], *ignored: str) -> list[Change]:
    """List the settings that differ, but for the `ignored` ones and those that were not used."""
    old, new = (dict(_flattened(redacted(dict(settings)))) for settings in (then, now))
    found = (Change(key, old.get(key), new.get(key)) for key in old | new)
    ignored += (*NOT_COMPARED, *then.get("unused", ()))
    return [x for x in found if _differ(x.then, x.now) and not x.among(*ignored)]


def listed(found: list[Change]) -> str:
    """Put changes into one phrase for a message."""
    more = len(found) - SHOWN_CHANGES
    return "; ".join(map(str, found[:SHOWN_CHANGES])) + (f"; and {more} more" if more > 0 else "")


def is_shortened(change: Change) -> bool:
    """Say whether `change` lowers the number of steps or epochs. -1 stands for no limit."""
    if change.key not in ("trainer.max_steps", "trainer.max_epochs") or change.now in (None, -1):
        return False
    return change.then in (None, -1) or change.now < change.then


def _differ(then: Any, now: Any) -> bool:
    """Compare two values. A setting that is absent counts as switched off."""
    both_off = all(value is None or value is False or value == [] for value in (then, now))
    return then != now and not both_off


def _flattened(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
        value = dict(enumerate(value))
    if not isinstance(value, Mapping):
        yield key, list(value) if isinstance(value, tuple) else value
        return
    for name, item in value.items():
        yield from _flattened(item, f"{key}.{name}" if key else str(name))
