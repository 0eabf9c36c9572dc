"""Keeps the paths of earlier releases importing, for programs, checkpoints and saved configs."""

import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MODULES = {
    "commands.run_folder": "runs.folder",
    "commands.sweep": "runs.sweep",
    "commands.wandb_run": "runs.wandb_run",
    "commands.wiring": "runs.wiring",
    "data.backend": "archive.backend",
    "data.dwd": "archive.dwd",
    "data.forecasts": "products.forecasts",
    "data.index": "archive.index",
    "data.ingest": "archive.ingest",
    "data.reading": "archive.reading",
    "data.recent": "archive.recent",
    "data.sample": "archive.sample",
    "data.segments": "archive.segments",
    "data.sources": "archive.sources",
    "data.spreadsheets": "products.spreadsheets",
    "data.store": "archive.store",
    "data.track_table": "products.track_table",
    "metrics.significance": "evaluation.significance",
    "models.checkpoints": "checkpoints.files",
    "models.evaluation": "evaluation.nowcasts",
    "models.export": "checkpoints.export",
    "models.keras": "checkpoints.keras",
    "models.loading": "checkpoints.loading",
    "models.saving": "checkpoints.saving",
    "models.track_evaluation": "evaluation.tracks",
    "reporting.nowcast_files": "products.nowcast_files",
}


class _Aliases:
    """An importer that gives the very same module under its old name."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, inner = name.partition(".")
        loader: Any = self
        return ModuleSpec(name, loader) if package == "raincast" and inner in MODULES else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        new = MODULES[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = import_module(f"raincast.{new}")


def install() -> None:
    """Make the old module paths importable."""
    finder: Any = _Aliases()
    sys.meta_path.insert(0, finder)


def names_from(module: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """Return a `__getattr__` for `module` that imports each name from its home on first use."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(import_module(f"raincast.{homes[name]}"), name)

    return find
