"""Print the lowest version of each requirement that pyproject.toml allows, as pip takes them."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    name, version = re.match(r"(.+?)>=([\d.]+)", requirement).groups()
    print(f"{name}=={version}")
