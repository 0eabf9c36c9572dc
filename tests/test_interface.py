"""The promise to programs, and the direction of imports."""

import ast
import graphlib
import inspect
import json
import re
import subprocess
import sys
from importlib import import_module
from pkgutil import resolve_name

import numpy as np
import pytest

from raincast.compat.paths import MODULES, NAMES
from tests import interface
from tests.configs import composed
from tests.processes import ROOT

SOURCE = ROOT / "src" / "raincast"
FOLDERS = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs" / "extending.md").read_text(), re.M)
WITHOUT_TORCH = FOLDERS[: FOLDERS.index("data")]


def still_takes(now, then):
    """Whether each call that `then` allowed still means the same."""
    names = [[argument.strip("*=") for argument in each] for each in (now, then)]
    by_position = [name for name in then if not name.startswith("*")]
    return (
        [name.strip("=") for name in now[: len(by_position)]] == names[1][: len(by_position)]
        and set(names[1]) <= set(names[0])
        and {n.strip("*") for n in now if n[-1] != "="} <= {n.strip("*") for n in then}
    )


def test_the_comparison_of_arguments_notices_breaks():
    assert still_takes(["a=", "b=", "*c="], ["a", "*b="])
    for broken in (["b", "a"], ["a", "*b="], ["a", "b"], ["a", "b=", "c"], ["a"]):
        assert not still_takes(broken, ["a", "b="])


@pytest.mark.parametrize("release", sorted(interface.STORED.glob("*.json")), ids=lambda p: p.stem)
def test_every_stored_name_still_takes_its_arguments(release):
    for name, then in json.loads(release.read_text()).items():
        thing = resolve_name(name)
        if then:
            assert still_takes(interface.arguments(thing), then), name


@pytest.fixture(scope="module")
def config_keys():
    return interface.config_keys()


@pytest.mark.parametrize(
    "release", sorted(interface.STORED.glob("config-keys/*.json")), ids=lambda path: path.stem
)
def test_every_stored_config_key_can_still_be_set(release, config_keys):
    for choice, keys in json.loads(release.read_text()).items():
        lost = set(keys) - {*config_keys[choice], *config_keys[choice.split()[0]]}
        assert not lost, choice


def test_the_defaults_of_the_data_config_are_those_of_its_classes():
    from raincast.data import RadarDataModule
    from raincast.data.selection import Selection
    from raincast.data.sequences import Augmentation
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
    stored = json.loads((interface.STORED / "public.json").read_text())
    assert interface.present() == stored, "after an addition, run python -m tests.interface"


def test_an_old_path_gives_the_very_same_module():
    for old, new in MODULES.items():
        assert import_module(f"raincast.{old}") is import_module(f"raincast.{new}")
        assert sys.modules[f"raincast.{new}"].__spec__.name == f"raincast.{new}"


def test_every_old_name_leads_to_something():
    for module, homes in NAMES.items():
        for name, home in homes.items():
            assert resolve_name(f"raincast.{module}:{name}") is resolve_name(f"raincast.{home}")


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, path
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_only_the_package_itself_imports_compat():
    importers = {
        str(path.relative_to(SOURCE))
        for path in SOURCE.rglob("*.py")
        if "compat" not in path.parts and any("raincast.compat" in x for x in imported(path))
    }
    assert importers == {"__init__.py"}


def test_no_modules_import_each_other_in_a_circle():
    paths = [path for folder in ("models", "nowcasting") for path in (SOURCE / folder).glob("*.py")]
    graph = {
        f"raincast.{path.parent.name}.{path.stem}": {x.rpartition(".")[0] for x in imported(path)}
        for path in paths
    }
    assert "raincast.models.base" in list(graphlib.TopologicalSorter(graph).static_order())


def test_no_folder_imports_from_one_below_it_or_by_an_old_path():
    assert {path.parent.name for path in SOURCE.glob("*/__init__.py")} == {*FOLDERS, "conf"}
    for path in set(SOURCE.rglob("*.py")) - {SOURCE / "__init__.py", SOURCE / "__main__.py"}:
        folder = path.relative_to(SOURCE).parts[0]
        below = FOLDERS[FOLDERS.index(folder) + 1 :] if folder in FOLDERS else FOLDERS
        for package, *inner in (name.split(".") for name in imported(path)):
            if package == "raincast" and inner:
                assert inner[0] not in below, path
                assert ".".join(inner[:2]) not in MODULES, path


def test_the_upper_folders_import_without_torch():
    paths = [path for folder in WITHOUT_TORCH for path in (SOURCE / folder).rglob("[!_]*.py")]
    modules = [".".join(path.relative_to(SOURCE.parent).with_suffix("").parts) for path in paths]
    program = f"import sys; sys.modules['torch'] = None; import {', '.join(modules)}"
    subprocess.run([sys.executable, "-c", program], check=True)
