"""Keep a copy of the user's own code with a run. It is for reading, and is never imported."""

import sys
import sysconfig
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from raincast.config.building import locate, targets_in
from raincast.errors import ConfigError
from raincast.machine.files import write_atomically

FOLDER = "source"


def own_code(settings: Mapping[str, Any], objects: Iterable[object] = ()) -> dict[str, bytes]:
    """Return the files that define the user's classes, by the path that their module gives.

    Args:
        settings: A config, whose `_target_`s are looked up.
        objects: Further objects that the run uses, such as the modules of a model.
    """
    things: list[Any] = list(map(type, objects))
    for target in targets_in(settings):
        with suppress(ConfigError):  # a class from a notebook or a function has no file to copy
            things.append(locate(target))
    bases = [base for thing in things for base in getattr(thing, "__mro__", [thing])]
    libraries = [sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")]
    files = {}
    for name in {getattr(base, "__module__", "") for base in bases}:
        path = Path(getattr(sys.modules.get(name), "__file__", None) or "")
        is_installed = any(map(path.is_relative_to, libraries))
        if path.suffix == ".py" and path.is_file() and not is_installed and not _is_ours(name):
            files[f"{name.replace('.', '/')}.py"] = path.read_bytes()
    return dict(sorted(files.items()))


def keep_copy(code: Mapping[str, bytes], run_folder: Path) -> None:
    """Write what `own_code` gave into the run's folder."""
    for name, content in code.items():
        write_atomically(run_folder / FOLDER / name, content)


def edited_since(code: Mapping[str, bytes], run_folder: Path) -> list[str]:
    """List the files of `code` that differ from the run's copy."""
    copies = {name: run_folder / FOLDER / name for name in sorted(code)}
    return [n for n, copy in copies.items() if copy.exists() and copy.read_bytes() != code[n]]


def _is_ours(name: str) -> bool:
    return name.partition(".")[0] == "raincast"
