"""MkDocs hooks that add the pages which live outside docs/, the API reference and notebooks."""

import inspect
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import jupytext
from mkdocs.structure.files import File, Files

from raincast.losses import MaskedLoss
from raincast.machine.files import CONF
from raincast.metrics import LeadMetric

ROOT = Path(__file__).parents[1]
OUTSIDE = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
    "LICENSE": "license.md",
}
# The methods that the reference shows. Other classes are described by their own docstring.
METHODS = {
    "Nowcaster": ["nowcast", "exceedance", "ensemble", "use_layers", "forecast", "sample"],
    "Extrapolator": ["extrapolate"],
    "Trainable": ["objective", "prepare", "new_optimizer"],
    "MaskedLoss": ["masked"],
    "LeadMetric": ["update", "measure", "compute"],
    "TrainingRun": ["best", "last", "weights"],
}


def on_files(files: Files, config: Any) -> Files:
    """Add the generated files to the site."""
    pages = {"api.md": _reference(), "settings.md": _settings()}
    for source, page in OUTSIDE.items():
        text = (ROOT / source).read_text("utf-8").replace("](docs/", "](")
        pages[page] = f"# Licence\n\n```text\n{text}```\n" if source == "LICENSE" else text
    for tutorial in (ROOT / "docs/tutorials").glob("*.md"):
        notebook = jupytext.writes(jupytext.read(tutorial), "ipynb")
        pages[f"tutorials/{tutorial.stem}.ipynb"] = notebook
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Point links to the repository's other files at their pages, and offer each notebook."""
    path = Path(page.file.src_uri)
    for source, target in OUTSIDE.items():
        markdown = re.sub(rf"\]\(((?:\.\./)*?)(?:\.\./)?{source}", rf"](\1{target}", markdown)
    if path.parent.name == "tutorials":
        download = f"\n\n[Download this tutorial as a notebook]({path.stem}.ipynb)"
        markdown = re.sub(
            r"^# .*", lambda title: title[0] + download, markdown, count=1, flags=re.M
        )
    return markdown


def _reference() -> str:
    """Return a page with the docstring of every name that docs/interface.md lists."""
    lines, module = ["# API reference"], ""
    for line in (ROOT / "docs/interface.md").read_text("utf-8").splitlines():
        if line.startswith("## `"):
            module = line.strip("# `")
            lines.append(f"## {module}")
        elif line.startswith("| `"):
            for name in re.findall(r"`(\w+)`", line.split("|")[1]):
                options = (
                    f"\n    options: {{inherited_members: true, members: {METHODS.get(name)}}}"
                )
                lines.append(f"::: {module}.{name}" + options * (name in METHODS))
                lines += _defaults_and_inherited_arguments(getattr(import_module(module), name))
    return "\n\n".join(lines)


def _defaults_and_inherited_arguments(thing: Any) -> Iterator[str]:
    """Yield what mkdocstrings cannot see in the source of a score or a loss."""
    if not inspect.isclass(thing) or not issubclass(thing, LeadMetric | MaskedLoss):
        return
    if "Args:" not in inspect.getsource(thing).split('"""')[1]:
        _, _, arguments = (inspect.getdoc(thing) or "").partition("Args:\n")
        yield re.sub(r"^    (\w+):", r"- `\1`:", arguments.partition("\n\n")[0], flags=re.M)
    parameters = inspect.signature(thing).parameters.values()
    if defaults := [f"`{x.name}={x.default!r}`" for x in parameters if x.default is not x.empty]:
        yield f"By default: {', '.join(defaults)}."


def _settings() -> str:
    """Return a page with the configs that list the commands' settings."""
    lines = ["# Settings", "These files hold each setting with its default."]
    patterns = ("*.yaml", "parts/[bcpr]*.yaml", "parts/trained.yaml", "data/radar.yaml")
    patterns += ("trainer/default.yaml", "model/own.yaml", "metrics/*.yaml")
    for path in (path for pattern in patterns for path in sorted(CONF.glob(pattern))):
        lines += [f"## {path.relative_to(CONF)}", f"```yaml\n{path.read_text('utf-8')}```"]
    return "\n\n".join(lines)
