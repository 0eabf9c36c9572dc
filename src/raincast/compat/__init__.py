"""All that exists only to keep programs of earlier releases working. New code needs none of it.

`raincast/__init__.py` calls `install`, and nothing else in raincast knows of this package. An old
module path then imports the module's new home. A module that has lost names or methods gets them
back at the moment that it is imported, so that this package imports nothing heavy by itself.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

from raincast.compat.paths import CLASSES, MODULES, NAMES


def install() -> None:
    """Make the paths, names and methods of earlier releases work."""
    finder: Any = _Finder()
    sys.meta_path.insert(0, finder)


class _Finder:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        if package != "raincast":
            return None
        if inner in MODULES:
            alias: Any = _AliasLoader(MODULES[inner])
            return ModuleSpec(name, alias)
        spec: Any = PathFinder.find_spec(name, path) if inner in NAMES | CLASSES else None
        if spec is not None:
            spec.loader = _RestoringLoader(spec.loader, inner)
        return spec


class _AliasLoader:
    """Gives the very same module under its old path."""

    def __init__(self, home: str) -> None:
        self.home = home

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(f"raincast.{self.home}")


class _RestoringLoader:
    """Runs a module with its usual `loader`, and then gives it back what it has lost."""

    def __init__(self, loader: Any, inner: str) -> None:
        self.loader = loader
        self.inner = inner

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("loader"), name)

    def exec_module(self, module: ModuleType) -> None:
        self.loader.exec_module(module)
        homes = NAMES.get(self.inner, {})

        def old_name(name: str) -> Any:
            if name not in homes:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            return resolve_name(f"raincast.{homes[name]}")

        vars(module)["__getattr__"] = old_name
        if self.inner in CLASSES:
            resolve_name(f"raincast.{CLASSES[self.inner]}")(module)
