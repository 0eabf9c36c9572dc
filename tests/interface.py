"""Public names and their arguments as plain values. Run it to store the present interface."""

import inspect
import json
import re
from pathlib import Path
from pkgutil import resolve_name

STORED = Path(__file__).parent / "fixtures" / "interface"
PAGE = Path(__file__).parents[1] / "docs" / "interface.md"


def arguments(function):
    """`*name` is keyword-only, and `name=` has a default."""
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty)
        for p in inspect.signature(function).parameters.values()
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def described(name, thing):
    """The arguments of a function, or of a class and of the methods that raincast gives it."""
    if not inspect.isclass(thing):
        return {name: arguments(thing)}
    found = {name: [] if issubclass(thing, Exception) else arguments(thing)}
    for key, member in vars(thing).items():
        if not key.startswith("_") and inspect.isfunction(member):
            found[f"{name}.{key}"] = arguments(member)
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


def store(interface, name):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(interface.items())]
    (STORED / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    store(present(), "public.json")
