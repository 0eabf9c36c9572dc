"""Errors that a user can fix. Commands print their message and no traceback."""

import re
from collections.abc import Collection
from importlib.util import find_spec
from typing import Any

from raincast.limits import past_its_limit

HIDDEN = "(hidden)"


def without_credentials(text: str) -> str:
    """Hide the login and the query of every URL in `text`."""
    text = re.sub(r"(?<=:/)(/?)[^/\s]*@", rf"\1{HIDDEN}@", text)  # a Path has lost one slash
    return re.sub(r"(\w://[^\s?'\"]*\?)[^\s'\"]*", rf"\1{HIDDEN}", text)


class RaincastError(Exception):
    """Bad input. The message names the file or key, and the remedy. It holds no credentials."""

    def __str__(self) -> str:
        return without_credentials(super().__str__())


class ConfigError(RaincastError):
    """A setting is missing, out of range or does not fit another."""


class TooManyLeadsError(ConfigError):
    """More lead times were asked for than the model gives, which is `available`."""

    def __init__(self, label: str, available: int, steps: int) -> None:
        super().__init__(label, available, steps)
        self.available = available

    def __str__(self) -> str:
        label, available, steps = self.args
        return (
            f"{label} gives {available} lead times, but {steps} were asked for. Set steps, or in "
            f"an evaluation data.steps, to at most {available}."
        )


class DataError(RaincastError):
    """The data cannot be used as asked."""


class UnreadableFileError(DataError):
    """One file is truncated, corrupt, too large or of the wrong kind; others may be fine."""


class UnreachableError(DataError):
    """A server has failed on every try. Its files are not damaged, and must not be skipped."""


class CheckpointError(RaincastError):
    """A checkpoint cannot be found, read or trusted."""


def require_extra(what: str, extra: str, module: str) -> None:
    """Refuse `what` if the `module` that the optional `extra` installs is missing."""
    if find_spec(module) is None:
        raise ConfigError(f"{what} needs raincast's `{extra}` extra: pip install {module}")


def require_choice(key: str, value: object, choices: Collection[object]) -> None:
    """Refuse a `value` of the setting `key` that is not among the `choices`."""
    if value not in choices:
        raise ConfigError(f"{key} cannot be {value!r}. Use one of: {', '.join(map(str, choices))}.")


def require_count(key: str, value: object, minimum: int = 1) -> None:
    """Refuse a `value` of the setting `key` that is no whole number from `minimum` to its limit."""
    if not hasattr(value, "__index__"):
        raise ConfigError(f"{key} must be a whole number of at least {minimum}, not {value!r}.")
    if value.__index__() < minimum:
        raise ConfigError(f"{key} must be at least {minimum}, not {value!r}.")
    require_within_limits(value.__index__(), key)


def require_within_limits(settings: Any, key: str = "") -> None:
    """Refuse any size among the nested `settings` that is past its limit."""
    if message := past_its_limit(settings, key):
        raise ConfigError(message)


def require_thresholds(key: str, values: Any) -> tuple[float, ...]:
    """Check the thresholds `values`, and return them as floats. One number is a list of one."""
    try:
        thresholds = tuple(map(float, [values] if isinstance(values, int | float) else values))
    except (TypeError, ValueError):
        thresholds = ()
    if (
        not thresholds
        or len(set(thresholds)) < len(thresholds)
        or not all(t > 0 for t in thresholds)
    ):
        raise ConfigError(f"{key} must be different numbers above 0, such as [1,5], not {values}.")
    return thresholds
