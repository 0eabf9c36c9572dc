"""The manual's Python runs, its commands are valid, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest
from hydra import compose, initialize_config_module

import raincast
from tests import made_up
from tests.processes import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(language):
    pattern = re.compile(f"```{language}\n(.*?)```", re.DOTALL)
    return [block for page in PAGES for block in pattern.findall(page.read_text())]


def test_the_python_examples_run(command):
    made_up.odim_folder(Path("downloads"), made_up.showers(112, (32, 32), (0.5, 0)))
    command("ingest", "source=downloads", "store=ry-store")
    assert blocks("python")
    for block in blocks("python"):
        exec(block, {})
    assert Path("csi.png").stat().st_size > 1000
    assert raincast.load("mine.ckpt").step_min == 5


def test_the_commands_name_settings_that_exist():
    script = re.sub(r"\$\(.*\)", "output", "".join(blocks("sh")))
    lines = script.replace("\\\n", "").splitlines()
    commands = [line for line in lines if re.search(r"\braincast \w+ \S", line)]
    assert commands
    with initialize_config_module("raincast.conf", version_base="1.3"):
        for line in commands:
            name, *settings = shlex.split(line.partition("raincast ")[2], comments=True)
            if "-m" in settings:
                settings = [setting.partition(",")[0] for setting in settings if setting != "-m"]
            compose(name, settings)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
