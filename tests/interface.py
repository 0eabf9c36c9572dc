"""Public names and their arguments as plain values. Run it to store the present interface.

`python -m tests.interface NAME` also stores every name of a release, and not only the documented
ones. Programs reach others too, as in `model.network.predict_lead`.
"""

import inspect
import json
import pkgutil
import re
import sys
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name
from typing import Protocol

from hydra import compose, initialize_config_module
from omegaconf import OmegaConf
from pydantic import BaseModel

STORED = Path(__file__).parent / "fixtures" / "interface"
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


def everything():
    """Every module's own functions and classes, with their methods, whether documented or not."""
    import raincast

    found = {}
    for info in pkgutil.walk_packages(raincast.__path__, "raincast."):
        if info.name.endswith("__main__") or ".compat" in info.name:
            continue
        for name, thing in vars(import_module(info.name)).items():
            is_own = getattr(thing, "__module__", None) == info.name
            if is_own and callable(thing) and not name.startswith("_"):
                found |= described(f"{info.name}:{name}", thing)
    return found


def keys_of(config, prefix=""):
    for key, value in config.items():
        yield f"{prefix}{key}"
        if isinstance(value, dict):
            yield from keys_of(value, f"{prefix}{key}.")


def config_keys():
    """For each command, alone and with each option of each group: the keys that can be set."""
    import raincast

    conf, found = Path(raincast.__file__).parent / "conf", {}
    with initialize_config_module("raincast.conf", version_base="1.3"):

        def keys(command, *overrides):
            return set(keys_of(OmegaConf.to_container(compose(command, list(overrides)))))

        for command in sorted(path.stem for path in conf.glob("*.yaml")):
            found[command] = sorted(keys(command))
        for path in sorted(conf.glob("*/**/*.yaml")):
            group, *option = path.relative_to(conf).with_suffix("").parts
            if group != "parts":
                command = {"metrics": "evaluate", "extrapolators": "tracks"}.get(group, "train")
                name = "/".join(option)
                choice = f"{group}=[{name}]" if group == "extrapolators" else f"{group}={name}"
                found[f"{command} {choice}"] = sorted(keys(command, choice) - {*found[command]})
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
    (STORED / name).parent.mkdir(exist_ok=True)
    (STORED / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    if release := sys.argv[1:]:
        store(everything(), f"{release[0]}.json")
    store(present(), "public.json")
    store(config_keys(), "config-keys/present.json")
