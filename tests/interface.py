"""The names that the manual lists, with their arguments. Run it to record an addition."""

import inspect
import json
import re
from pathlib import Path
from pkgutil import resolve_name
from typing import Protocol

from pydantic import BaseModel

STORED = Path(__file__).parent / "fixtures" / "interface.json"
PAGE = Path(__file__).parents[1] / "docs" / "interface.md"


def arguments(function):
    """`*name` is keyword-only, and `name=` has a default."""
    # A class's own `__new__` takes anything, and would hide the arguments of its `__init__`.
    hidden = inspect.isclass(function) and inspect.isfunction(function.__init__)
    parameters = inspect.signature(function.__init__ if hidden else function).parameters.values()
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty)
        for p in list(parameters)[1 if hidden else 0 :]
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def described(name, thing):
    """The arguments of a function, or of a class and of all the methods that raincast gives it."""
    if not inspect.isclass(thing):
        return {name: arguments(thing)}
    is_plain = not issubclass(thing, Exception | BaseModel) and Protocol not in thing.__bases__
    found = {name: arguments(thing) if is_plain else []}
    for base in reversed(thing.__mro__):
        for key, member in vars(base).items() if base.__module__.startswith("raincast") else ():
            if not key.startswith("_") and inspect.isfunction(member):
                found[f"{name}.{key}"] = arguments(member)
            elif not key.startswith("_") and isinstance(member, property):
                found[f"{name}.{key}"] = None
    return found


def documented():
    """The names that the manual lists, by package."""
    sections = re.findall(r"^## `(.*?)`\n(.*?)(?=^## |\Z)", PAGE.read_text(), re.M | re.S)
    return {
        package: re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| (.*?) \|", text, re.M)))
        for package, text in sections
    }


def present():
    names = [f"{package}:{name}" for package, own in documented().items() for name in own]
    return {k: v for name in names for k, v in described(name, resolve_name(name)).items()}


if __name__ == "__main__":
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(present().items())]
    STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
