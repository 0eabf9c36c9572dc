"""The manual's Python runs, its commands are valid, and its figures and links agree."""

import inspect
import re
import shlex
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType

import h5py
import jupytext
import numpy as np
import pytest

import raincast
from raincast.config.composing import composed
from raincast.config.settings import OF_COMMAND
from raincast.limits import LIMITS
from tests import made_up
from tests.processes import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))
ODIM_TIME = {"date": b"20200601", "time": b"120000"}


def blocks(language):
    pattern = re.compile(f"```{language}\n(.*?)```", re.DOTALL)
    return [block for page in PAGES for block in pattern.findall(page.read_text("utf-8"))]


def table_rows(page):
    lines = (ROOT / page).read_text("utf-8").splitlines()
    return [[x.strip(" *") for x in line.split("|")[1:-1]] for line in lines if line[:2] == "| "]


@pytest.fixture
def notebook(monkeypatch):
    """A namespace whose classes can be imported, as those of a notebook can."""
    monkeypatch.setitem(sys.modules, "notebook", ModuleType("notebook"))
    return vars(sys.modules["notebook"])


@pytest.mark.slow
def test_the_python_examples_run(command, notebook):
    made_up.odim_folder(Path("downloads"), made_up.showers(112, (32, 32), (0.5, 0)))
    command("ingest", "source=downloads", "store=ry-store")
    assert blocks("python")
    for block in blocks("python"):
        exec(block, notebook)
    assert Path("csi.png").stat().st_size > 1000
    assert raincast.load("mine.ckpt").step_min == 5


@pytest.mark.slow
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial_runs_as_a_notebook_and_draws_its_pictures(page, sample, command, notebook):
    code = "\n".join(cell.source for cell in jupytext.read(page).cells if cell.cell_type == "code")
    code = re.sub(r"UPDATES = \d+", "UPDATES = 2", re.sub(r"EVERY = \d+", "EVERY = 200", code))
    exec(code, notebook)
    shown = set(re.findall(r"\]\((\w+\.png)\)", page.read_text("utf-8")))
    assert shown
    assert {path.name for path in Path().glob("*.png")} == shown


def test_the_wradlib_recipe_removes_clutter_and_adjusts_to_the_gauges(tmp_path):
    recipe = {}
    exec(next(block for block in blocks("python") if "def gridded" in block), recipe)
    # 30 dBZ in the eastern half, and one bin of clutter in the west.
    codes = np.zeros((360, 80), np.uint8)
    codes[:180], codes[270, 40] = 124, 190
    times = {f"{end}{key}": x for end in ("start", "end") for key, x in ODIM_TIME.items()}
    groups = {
        "what": {"object": b"PVOL", "source": b"NOD:test", **ODIM_TIME},
        "where": {"lon": 10.0, "lat": 52.0, "height": 50.0},
        "dataset1/what": {"product": b"SCAN", **times, "endtime": b"120030"},
        "dataset1/where": {
            "elangle": 0.5,
            "nbins": 80,
            "nrays": 360,
            "rscale": 1e3,
            "rstart": 0.0,
            "a1gate": 0,
        },
        "dataset1/data1/what": {
            "quantity": b"DBZH",
            "gain": 0.5,
            "offset": -32.0,
            "nodata": 255.0,
            "undetect": 0.0,
        },
    }
    with h5py.File(tmp_path / "volume.h5", "w") as file:
        file.attrs["Conventions"] = np.bytes_("ODIM_H5/V2_2")
        file["dataset1/data1/data"] = codes
        for name, labels in groups.items():
            file.require_group(name).attrs.update({k: np.array(x)[()] for k, x in labels.items()})
    gauges = np.array([[20e3, 0], [30e3, 20e3], [40e3, -20e3], [50e3, 0]])
    recipe["gridded"](tmp_path / "volume.h5", gauges, np.full(4, 4.0)).to_netcdf(tmp_path / "a.nc")
    (rain,) = raincast.read(tmp_path / "a.nc")
    assert rain.sel(x=60e3, y=10e3) == pytest.approx(4, rel=0.01)
    assert rain.sel(x=slice(-70e3, -5e3)).max() < 0.01
    assert rain.sel(x=95e3, y=0).isnull()
    assert rain["crs"].attrs["latitude_of_projection_origin"] == 52


def shell_commands():
    script = re.sub(r"\$\(.*\)", "output", "".join(blocks("sh")))
    lines = script.replace("\\\n", "").splitlines()
    commands = [line for line in lines if re.search(r"\braincast \w+ (?!--)\S", line)]
    assert commands
    return commands


@pytest.mark.parametrize("line", shell_commands())
def test_a_command_has_settings_that_its_start_accepts(line, monkeypatch):
    monkeypatch.setenv("RAINCAST_CORPUS", "corpus")
    for block in blocks("python"):
        if named := re.match(r"# (\w+)\.py", block):
            monkeypatch.setitem(sys.modules, named[1], ModuleType(named[1]))
            exec(block, vars(sys.modules[named[1]]))
    name, *settings = shlex.split(line.partition("raincast ")[2], comments=True)
    if "-m" in settings:
        settings = [
            re.sub(r"^([^[]*?),.*", r"\1", setting) for setting in settings if setting != "-m"
        ]
    OF_COMMAND[name].of(composed(name, {}, settings, {}))


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readmes_figures_are_the_manuals():
    rows = table_rows("docs/figures.md")[::-1]  # so that each name keeps its first row
    manual = {re.sub(r"\[|\].*", "", row[0]): row[1:] for row in rows}
    scores = [row for row in table_rows("README.md") if row[-1][0].isdigit()]
    assert len(scores) == 5
    for name, _, *figures in scores:
        assert figures == manual[name]
    readme = " ".join((ROOT / "README.md").read_text("utf-8").split())
    works = ("twenty members of `pretrained`", "an hour of `pretrained`")
    assert re.findall(r"(\d+) times as fast", readme) == [manual[work][-1] for work in works]
    ours, steps = (float(row[3]) for row in table_rows("docs/ensembles.md") if row[0] == "sample")
    assert f"{1 - ours / steps:.0%} lower" in readme


def test_the_manual_states_every_limit():
    rows = [row for row in table_rows("docs/limits.md") if row[0][0] == "`"]
    stated = {
        key.strip("`"): int(n.replace(",", "")) for keys, n in rows for key in keys.split(", ")
    }
    assert stated == LIMITS


def public_callables():
    for module in ("", ".data", ".models", ".losses", ".metrics"):
        module = import_module(f"raincast{module}")
        for thing in (getattr(module, name) for name in module.__all__):
            if inspect.isclass(thing) and issubclass(thing, Exception):
                continue
            yield thing
            if thing is raincast.models.Nowcaster:
                yield from (thing.nowcast, thing.exceedance, thing.ensemble, thing.forecast)


def test_every_public_argument_is_documented():
    missing = []
    for thing in public_callables():
        # A class may leave arguments to the docstring of the base class that declares them.
        owners = [c for c in getattr(thing, "__mro__", [thing]) if "raincast" in c.__module__]
        text = "\n".join(owner.__doc__ or "" for owner in owners)
        for name, argument in inspect.signature(thing).parameters.items():
            is_plain = name != "self" and argument.kind.name[:3] != "VAR"
            if is_plain and not re.search(rf"^ +{name}:", text, re.MULTILINE):
                missing.append(f"{thing.__qualname__}({name})")
    assert missing == []
