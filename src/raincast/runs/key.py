"""A run is its settings. This module reduces them to a key, and compares two runs by it."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from raincast.config.about import Role, among, role_of
from raincast.config.redaction import redacted
from raincast.config.settings import OF_COMMAND

SHOWN_CHANGES = 5


class Change(NamedTuple):
    """One setting that differs between two runs."""

    key: str
    then: Any
    now: Any
    role: Role = Role.DEFINING

    def __str__(self) -> str:
        then, now = ("not set" if value is None else value for value in (self.then, self.now))
        return f"{self.key} was {then}, and is now {now}"

    @property
    def only_adds(self) -> bool:
        """Whether it sets what was not set, or lengthens a list, so that no result is lost."""
        are_lists = isinstance(self.then, list) and isinstance(self.now, list)
        return not self.then or (are_lists and all(item in self.now for item in self.then))

    @property
    def shortens(self) -> bool:
        """Whether it lowers the number of steps or epochs. -1 stands for no limit."""
        if self.key not in ("trainer.max_steps", "trainer.max_epochs") or self.now in (None, -1):
            return False
        return self.then in (None, -1) or self.now < self.then


def run_key(settings: Mapping[str, Any], above: Role = Role.HARDWARE) -> dict[str, Any]:
    """Return the settings whose role is `above` the given one, by dotted key, with no secrets.

    A setting that is switched off is left out, so that it equals one that does not exist yet.
    """
    values = _flattened(redacted(dict(settings)))
    return {
        key: value
        for key, value in values
        if not (value is None or value is False or value == []) and _role(key, settings) > above
    }


def changes(then: Mapping[str, Any], now: Mapping[str, Any]) -> list[Change]:
    """List the settings that differ from those recorded `then`, but for those it did not use."""
    old, new = run_key(then, Role.PLACE), run_key(now, Role.PLACE)
    values = dict(_flattened(redacted(dict(then)))), dict(_flattened(redacted(dict(now))))
    found = []
    for key in old | new:
        if old.get(key) != new.get(key) and not among(key, *then.get("unused", ())):
            role = _role(key, now)
            if among(key, *then.get("revised", ())):
                role = min(role, Role.ADJUSTABLE)
            if f"{key}={new.get(key)}" in then.get("revised", ()):
                role = Role.INCIDENTAL
            found.append(Change(key, values[0].get(key), values[1].get(key), role))
    return found


def listed(found: list[Change]) -> str:
    """Put changes into one phrase for a message."""
    more = len(found) - SHOWN_CHANGES
    return "; ".join(map(str, found[:SHOWN_CHANGES])) + (f"; and {more} more" if more > 0 else "")


def _role(key: str, settings: Mapping[str, Any]) -> Role:
    return role_of(key, OF_COMMAND[settings.get("command") or "train"])


def _flattened(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
        value = dict(enumerate(value))
    if not isinstance(value, Mapping):
        yield key, list(value) if isinstance(value, tuple) else value
        return
    for name, item in value.items():
        yield from _flattened(item, f"{key}.{name}" if key else str(name))
