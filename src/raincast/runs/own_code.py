"""Keep a copy of the user's own code with a run. raincast itself never imports the copy."""

import ast
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from importlib.machinery import PathFinder
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

from raincast.config.building import locate, targets_in
from raincast.errors import ConfigError
from raincast.machine.files import write_atomically

FOLDER = "source"


def own_code(settings: Mapping[str, Any], objects: Iterable[object] = ()) -> dict[str, bytes]:
    """Return the user's modules that a run needs, with all that those import, by their paths.

    Args:
        settings: A config, whose `_target_`s are looked up.
        objects: Further objects that the run uses, such as the modules of a model.
    """
    things: list[Any] = list(map(type, objects))
    for target in targets_in(settings):
        with suppress(ConfigError):  # a class from a notebook or a function has no file to copy
            things.append(locate(target))
    bases = [base for thing in things for base in getattr(thing, "__mro__", [thing])]
    waiting, files = {getattr(base, "__module__", "") for base in bases}, {}
    while waiting:
        name = waiting.pop()
        if (path := _own_file(name)) is None:
            continue
        is_package = path.name == "__init__.py"
        copy = name.replace(".", "/") + ("/__init__.py" if is_package else ".py")
        if copy not in files:
            files[copy] = path.read_bytes()
            package = name if is_package else name.rpartition(".")[0]
            waiting |= {package, *_imports(files[copy], package)}
    return dict(sorted(files.items()))


def _own_file(name: str) -> Path | None:
    """Return the file of a module that is the user's, without importing it."""
    if name.partition(".")[0] in ("", "raincast"):
        return None
    file, folders = getattr(sys.modules.get(name), "__file__", None), None
    for part in () if file else name.split("."):
        spec = PathFinder.find_spec(part, folders)
        if spec is None:
            return None
        file, folders = spec.origin, list(spec.submodule_search_locations or [])
    libraries = [sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")]
    path = Path(file or "")
    is_installed = any(map(path.is_relative_to, libraries)) or "site-packages" in path.parts
    return path if path.suffix == ".py" and path.is_file() and not is_installed else None


def _imports(source: bytes, package: str) -> Iterator[str]:
    """Yield all that may be a module among what `source` imports, also inside its functions."""
    with suppress(SyntaxError, ImportError):  # in a file that the run never imports
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from (module, *(f"{module}.{alias.name}" for alias in node.names))


def keep_copy(code: Mapping[str, bytes], run_folder: Path) -> None:
    """Write what `own_code` gave into the run's folder."""
    for name, content in code.items():
        write_atomically(run_folder / FOLDER / name, content)


def edited_since(code: Mapping[str, bytes], run_folder: Path) -> list[str]:
    """List the files of `code` that differ from the run's copy."""
    copies = {name: run_folder / FOLDER / name for name in sorted(code)}
    return [n for n, copy in copies.items() if copy.exists() and copy.read_bytes() != code[n]]
