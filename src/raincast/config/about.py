"""What must be known of a setting besides its type. Its typed field carries that, as `About`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from fnmatch import fnmatchcase
from functools import cache
from typing import get_args

from pydantic import BaseModel


class Role(IntEnum):
    """How much a change of a setting changes a run, from least to most."""

    PLACE = 0  # where the run is, and what made it
    INCIDENTAL = 1  # what it logs, and how it loads
    HARDWARE = 2  # where it is computed
    LENGTH = 3  # how long a training lasts
    ADJUSTABLE = 4  # takes effect when the run goes on in its own folder
    DEFINING = 5  # makes it another run, which needs another folder
    SAVED = 6  # is part of a training's saved state, so that no resumed run can change it


@dataclass(frozen=True, eq=False)
class About:
    """Describes one setting or group.

    Attributes:
        role: What a change means. By default it is the role of its group, or else `DEFINING`.
        needs: Top-level settings, without one of which it has no effect.
        keys: The class or function whose arguments are the keys of a group with no `_target_`.
        parts: The same for settings within the group, by patterns of their keys.
    """

    role: Role | None = None
    needs: tuple[str, ...] = ()
    keys: str | None = None
    parts: Mapping[str, "About"] = field(default_factory=dict)


def among(key: str, *patterns: str) -> bool:
    """Say whether the dotted `key` matches one of the `patterns`, or lies in such a group."""
    return any(fnmatchcase(f"{key}.", f"{pattern}.*") for pattern in patterns)


@cache
def described(settings: type[BaseModel]) -> dict[str, About]:
    """Return what the fields of a class of `settings` say, by key. Groups precede their keys."""
    return dict(_of_fields(settings, ""))


def role_of(key: str, settings: type[BaseModel]) -> Role:
    """Return the role of the dotted `key` in a class of `settings`."""
    roles = [about.role for pattern, about in described(settings).items() if among(key, pattern)]
    return next((role for role in reversed(roles) if role is not None), Role.DEFINING)


def _of_fields(settings: type[BaseModel], prefix: str) -> Iterator[tuple[str, About]]:
    for name, declared in settings.model_fields.items():
        for about in declared.metadata:
            if isinstance(about, About):
                yield f"{prefix}{name}", about
                yield from ((f"{prefix}{name}.{key}", part) for key, part in about.parts.items())
        for kind in (declared.annotation, *get_args(declared.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                yield from _of_fields(kind, f"{prefix}{name}.")
