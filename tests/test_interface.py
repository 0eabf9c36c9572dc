"""The promise to programs, and the direction of imports."""

import ast
import graphlib
import inspect
import json
import re
import subprocess
import sys
from importlib import import_module

import numpy as np

from tests import interface
from tests.configs import composed
from tests.processes import ROOT

SOURCE = ROOT / "src" / "raincast"
FOLDERS = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs" / "extending.md").read_text(), re.M)
WITHOUT_TORCH = FOLDERS[: FOLDERS.index("data")]


def test_the_defaults_of_the_data_config_are_those_of_its_classes():
    from raincast.data import RadarDataModule
    from raincast.data.augmentation import Augmentation
    from raincast.data.selection import Selection
    from raincast.data.splits import Split
    from raincast.radar.options import ReadOptions

    config = composed("data=radar", "data.path=x", "model=rainnet")["data"]
    groups = {"read": ReadOptions, "split": Split, "selection": Selection, "augment": Augmentation}
    for settings, target in [(config, RadarDataModule), *((config[k], groups[k]) for k in groups)]:
        for name, argument in inspect.signature(target).parameters.items():
            # From Python, workers would start processes that the caller has not asked for.
            if name in settings and name not in (*groups, "path", "weighting", "workers"):
                np.testing.assert_equal(settings[name], argument.default, name)


def test_the_manual_the_packages_and_the_stored_list_agree():
    documented = interface.documented()
    packages = {
        ".".join(path.relative_to(SOURCE.parent).parts[:-1]) for path in SOURCE.rglob("__init__.py")
    }
    assert set(documented) == {name for name in packages if hasattr(import_module(name), "__all__")}
    for package, names in documented.items():
        assert sorted(names) == sorted(import_module(package).__all__)
    stored = json.loads(interface.STORED.read_text())
    assert interface.present() == stored, "after an addition, run python -m tests.interface"


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, path
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_modules_import_each_other_in_a_circle():
    modules = {
        ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts): path
        for path in SOURCE.rglob("[!_]*.py")
    }
    graph = {
        name: {x if x in modules else x.rpartition(".")[0] for x in imported(path)}
        for name, path in modules.items()
    }
    assert "raincast.models.base" in list(graphlib.TopologicalSorter(graph).static_order())


def test_no_folder_imports_from_one_below_it():
    assert {path.parent.name for path in SOURCE.glob("*/__init__.py")} == {*FOLDERS, "conf"}
    for path in set(SOURCE.rglob("*.py")) - {SOURCE / "__init__.py", SOURCE / "__main__.py"}:
        folder = path.relative_to(SOURCE).parts[0]
        below = FOLDERS[FOLDERS.index(folder) + 1 :] if folder in FOLDERS else FOLDERS
        for package, *inner in (name.split(".") for name in imported(path)):
            if package == "raincast" and inner:
                assert inner[0] not in below, path


def test_the_upper_folders_import_without_torch():
    paths = [path for folder in WITHOUT_TORCH for path in (SOURCE / folder).rglob("[!_]*.py")]
    modules = [".".join(path.relative_to(SOURCE.parent).with_suffix("").parts) for path in paths]
    program = f"import sys; sys.modules['torch'] = None; import {', '.join(modules)}"
    subprocess.run([sys.executable, "-c", program], check=True)
